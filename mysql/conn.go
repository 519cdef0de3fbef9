package mysql

import (
	"context"
	"database/sql/driver"
	"fmt"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// errandTimeout bounds what the dialer asks of the server on nobody's behalf.
const errandTimeout = 2 * time.Second

// modeSQL gives what must not differ from one borrower to the next.
const modeSQL = "CAST(@@autocommit + 0 AS CHAR), CAST(@@read_only + 0 AS CHAR)"

type conn struct {
	dialkit.Conn
	autocommit bool
	replica    bool // it was read-only from the start, so that is intended
	working    bool // a statement has run since the connection was last found sound
	kill       func()
}

func (d *Dialer) open(ctx context.Context, details connectionpool.Details, config *mysql.Config) (*conn, error) {
	raw, err := connect(ctx, config)
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: dialkit.Conn{
		DriverConn: raw, Details: details, AfterConnect: d.afterConnect, Reset: d.reset, Several: config.MultiStatements,
	}}
	c.Ran = c.ran
	defer func() { // also if the hook panics
		if c.kill == nil {
			_ = raw.Close()
		}
	}()
	if err := c.Prime(ctx); err != nil {
		return nil, err
	}

	row, err := queryRow(ctx, raw, "SELECT "+modeSQL+", CAST(CONNECTION_ID() AS CHAR), "+serverSQL+", CAST(USER() AS BINARY)")
	if err != nil {
		return nil, err
	}
	// MySQL and older MariaDB take shorter names than checkName does.
	if user := config.User; utf8.RuneCountInString(user) > 32 && !strings.HasPrefix(row[4], user+"@") {
		return nil, fmt.Errorf("the server cut the user name short, to %q", row[4])
	}
	c.autocommit, c.replica = row[0] != "0", row[1] != "0"
	s := session{dialer: d, details: details, config: config, id: row[2], server: row[3], opened: time.Now()}
	c.kill = sync.OnceFunc(s.kill)
	return c, nil
}

// queryRow returns the first row of query, whose columns must be text.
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

func (c *conn) ran(err error) {
	const optionPrevents, readOnlyTransaction, readOnlyMode = 1290, 1792, 1836
	c.working = true
	if err == nil {
		return
	}
	switch errorNumber(err) {
	case optionPrevents, readOnlyTransaction, readOnlyMode:
		c.Suspect = true
	}
}

func (c *conn) Traits() sqlbridge.Traits {
	// The driver ignores its context in Commit, and while it skips unread rows.
	return sqlbridge.Traits{Interrupt: c.kill, QuickReset: c.Reset == nil}
}

func (c *conn) IsValid() bool {
	if !c.DriverConn.IsValid() {
		return false
	}
	// Without autocommit any statement begins a transaction.
	suspect := c.Suspect || c.working && !c.autocommit
	c.Suspect, c.working = false, false
	if !suspect {
		return true
	}

	ctx, cancel := context.WithTimeout(context.Background(), errandTimeout)
	defer cancel()
	if c.Run(ctx, "ROLLBACK AND NO CHAIN NO RELEASE") != nil {
		return false
	}
	row, err := queryRow(ctx, c.DriverConn, "SELECT "+modeSQL)
	return err == nil && c.autocommit == (row[0] != "0") && (c.replica || row[1] == "0")
}

// Close also stops a statement that the driver abandoned: to cancel one, it
// only closes the socket, and the server runs on.
func (c *conn) Close() error {
	abandoned := c.working && !c.DriverConn.IsValid()
	err := c.DriverConn.Close()
	if abandoned {
		c.kill()
	}
	return err
}
