package mysql

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/redact"
)

// A conn is the driver's connection, and what the pool knows of its session. One goroutine uses
// it at a time, except that any may call end and kill.
type conn struct {
	dialkit.Conn
	dialer         *Dialer
	tenant         atomic.Pointer[connectionpool.Details] // Details, for the goroutine that kills it
	resetter       *resetter                              // nil unless it can be switched
	warning        error                                  // why it cannot, the first time
	limit          backend.ServerLimit
	statementLimit int
	opened         time.Time
	wanted         mode // what each borrower must find

	life context.Context // ends when the pool interrupts the connection
	end  context.CancelFunc
	kill func()

	mayBeRunning    bool   // a statement or a transaction has begun since the connection was last found sound
	hookHasSet      bool   // the borrower's hook may have changed the mode
	writes          string // without autocommit, its writeCounts when the loan began
	refusedWrite    bool
	databaseDropped bool        // its database has been dropped under it
	inspection      *inspection // what the server has said since the last statement, or nil
}

func (d *Dialer) open(ctx context.Context, details connectionpool.Details, config *mysql.Config, at backend.Location) (*conn, error) {
	raw, err := connect(ctx, config)
	if err != nil {
		return nil, err
	}
	c := &conn{dialer: d, limit: limitOf(config), opened: time.Now(), Conn: dialkit.Conn{
		DriverConn: raw, Details: details, AfterConnect: d.afterConnect, Reset: d.reset, MultiStatements: config.MultiStatements,
	}}
	c.AfterStatement, c.InTx = c.afterStatement, c.inTx
	defer func() { // also if the hook panics
		if c.kill == nil {
			_ = raw.Close()
		}
	}()
	c.tenant.Store(&details)
	if err := c.prepareToShare(ctx, config, at); err != nil {
		return nil, err
	}
	if err := c.RunAfterConnect(ctx); err != nil {
		return nil, err
	}

	// The server limits the prepared statements of all sessions together. This is one session's part of that.
	const statementsSQL = "CAST(@@max_prepared_stmt_count DIV @@max_connections AS CHAR)"
	row, err := queryRow(ctx, raw,
		"SELECT CAST(CONNECTION_ID() AS CHAR), "+serverSQL+", CAST(USER() AS BINARY), "+statementsSQL+", "+modeSQL)
	if err != nil {
		return nil, err
	}
	// MySQL and older MariaDB take shorter names than checkName does.
	if user := config.User; utf8.RuneCountInString(user) > 32 && !strings.HasPrefix(row[2], user+"@") {
		return nil, fmt.Errorf("the server cut the user name short, to %q", row[2])
	}
	limit, _ := strconv.Atoi(row[3])
	c.statementLimit, c.wanted = max(limit, 1), modeOf(row[4:])
	if err := c.noteWrites(ctx); err != nil {
		return nil, err
	}
	c.life, c.end = context.WithCancel(context.Background())
	c.kill = sync.OnceFunc(killer{dialer: d, tenant: &c.tenant, config: config, id: row[0], server: row[1], opened: time.Now()}.kill)
	return c, nil
}

// prepareToShare finds out whether the session can be switched, if the pool wants that.
func (c *conn) prepareToShare(ctx context.Context, config *mysql.Config, at backend.Location) error {
	s := c.dialer.sharing
	if at.SharedDatabase == "" || !mayServe(at.SharedDatabase, config) {
		return nil
	}
	hindrance := s.knownHindrance(config.Addr)
	if hindrance == nil {
		c.resetter, hindrance = c.newResetter(ctx, config)
		if errors.Is(hindrance, errSpoiled) {
			return redact.Error(hindrance, config.Passwd)
		}
	}
	if hindrance != nil {
		c.warning = s.warnOnce(hindrance)
	}
	return nil
}

// queryRow returns the first row of query, whose columns must be text. NULL is empty.
func queryRow(ctx context.Context, raw driver.QueryerContext, query string) ([]string, error) {
	rows, err := raw.QueryContext(ctx, query, nil)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	values := make([]driver.Value, len(rows.Columns()))
	if err := rows.Next(values); err != nil {
		return nil, err
	}
	row := make([]string, len(values))
	for i, value := range values {
		text, _ := value.([]byte)
		row[i] = string(text)
	}
	return row, nil
}

func (c *conn) afterStatement(err error) {
	const optionPrevents, readOnlyTransaction, readOnlyMode = 1290, 1792, 1836
	c.mayBeRunning, c.inspection = true, nil
	if !c.wanted.autocommit { // so any statement may begin a transaction
		c.MayHaveChanged = true
	}
	if err == nil {
		return
	}
	switch errorNumber(err) {
	case optionPrevents, readOnlyTransaction, readOnlyMode:
		c.MayHaveChanged, c.refusedWrite = true, true
	}
}

func (c *conn) Info() backend.Info {
	return backend.Info{Limit: c.limit, CanSwitch: c.resetter != nil, Warning: c.warning, StatementLimit: c.statementLimit, DrainRows: true}
}

func (c *conn) SQL() driver.Conn { return c }

func (c *conn) Interrupt() {
	c.end()
	c.kill()
}

func (c *conn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	if _, err := c.DriverConn.BeginTx(ctx, opts); err != nil {
		c.MayHaveChanged, c.inspection = true, nil
		return nil, err
	}
	c.mayBeRunning = true
	c.TxBegun()
	return tx{ctx, c}, nil
}

// A tx ends by a statement, since the driver's Commit and Rollback heed no context.
type tx struct {
	ctx  context.Context
	conn *conn
}

func (t tx) Commit() error {
	if err := t.conn.EndTx(t.ctx); err != nil {
		t.conn.MayHaveChanged = true // so that what may be left of it is rolled back
		return err
	}
	return t.end(t.ctx, "COMMIT")
}

func (t tx) Rollback() error {
	t.conn.ForgetTx()
	if t.ctx.Err() == nil {
		return t.end(t.ctx, "ROLLBACK")
	}
	ctx, cancel := context.WithTimeout(t.conn.life, backend.CleanupTimeout)
	defer cancel()
	return t.end(ctx, "ROLLBACK")
}

func (t tx) end(ctx context.Context, statement string) error {
	c := t.conn
	if c.wanted.commitDoesMore || c.MayHaveChanged || c.hookHasSet {
		statement += " AND NO CHAIN NO RELEASE" // which some proxies cannot parse, so it is not always said
	}
	err := c.Run(ctx, statement)
	c.inspection = nil
	if err != nil {
		c.afterStatement(err)
		c.MayHaveChanged = true
	}
	if errors.Is(err, driver.ErrBadConn) {
		return mysql.ErrInvalidConn // which the driver's own Commit returns, so that nothing is retried
	}
	return err
}

// Close returns when the server has stopped working for the session. To cancel a
// statement the driver only closes the socket, and the server runs on.
func (c *conn) Close() error {
	defer c.end()
	if c.IsValid() && (c.TxIsOpen() || c.MayHaveChanged) {
		ctx, cancel := context.WithTimeout(context.Background(), backend.CleanupTimeout)
		defer cancel()
		_ = c.Run(ctx, rollbackSQL) // if it takes too long, the connection is no longer valid
	}
	abandoned := c.mayBeRunning && !c.IsValid()
	// The driver always closes the socket. Its error says only that it could not send its
	// goodbye, as when the session was killed, and then the session is over too.
	_ = c.DriverConn.Close()
	if abandoned {
		c.kill()
	}
	return nil
}
