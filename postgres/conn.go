package postgres

import (
	"context"
	"database/sql/driver"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/pgwire"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// A conn is pgx's connection for database/sql, with a wire under it. This file has its
// statements, and keeper.go what happens between its borrowers. One goroutine uses it at a
// time, which the bridge's lock sees to.
type conn struct {
	*stdlib.Conn
	pgx          *pgx.Conn
	pg           *pgconn.PgConn
	wire         *pgwire.Wire
	dialer       *Dialer
	place        lend.Place
	opened       time.Time
	pooled       bool // it leads to a pooler, such as PgBouncer
	bypassesWire bool // pgx writes a batch straight to the socket

	details connectionpool.Details
	// At most one of these two is set.
	session       *sessionScope
	transactions  *transactionScope
	canSwitch     bool
	refusal       error               // why its scope could not be set; it then runs nothing until it is switched
	authorization string              // its session_authorization when it was dialed
	visited       map[uint64]struct{} // the schemas that it has been in, by hash
	safeRoles     map[string]bool     // see checkRole

	replica       bool // it was read-only from the start
	readOnlyMeant bool // or its scope or hook made it so
	returned      time.Time
	hookRan       bool // since the session was last cleared
	needsHook     bool // it has been discarded since the hook last ran
	generation    int  // advances when pgx forgets its prepared statements
	lastCalls     lastCalls
	copyTypes     map[string]string         // see checkCopyTypes
	fields        []pgconn.FieldDescription // see keepFields

	// What the present borrower has done.
	exposed      bool // got at pgx's own connection
	timedOut     bool // met the end of a context, so it may not have freed what it holds
	refusedWrite bool
	pinging      bool // nothing since a ping

	// What must be done before the next statement.
	rollback   bool
	deallocate []string
	stale      bool // see stale.go
}

func (c *conn) Traits() sqlbridge.Traits {
	traits := sqlbridge.Traits{
		Keeper: c, Interrupt: c.wire.Interrupt, InterruptIsSure: true, Sever: c.wire.Sever, Explain: c.explain, Place: c.place,
		StartLoan: c.startLoan, Refusal: c.refusal,
	}
	if c.canSwitch {
		traits.Switch = c.switchTo
	}
	return traits
}

func (c *conn) IsValid() bool { return dialkit.IsValid(c) }

func (c *conn) ResetSession(ctx context.Context) error {
	c.startLoan(nil)
	return dialkit.ResetSession(ctx, c)
}

func (c *conn) Close() error {
	c.wire.Close(c.pinging)
	return nil
}

// Unwrap returns pgx's connection, or nil under WithTransactionScope.
func (c *conn) Unwrap() driver.Conn {
	if c.transactions != nil || c.expose() != nil {
		return nil
	}
	return c.Conn
}

// expose readies the session for calls that the pool will not see. Their errors go unseen too,
// so timeouts are left to pgx for the rest of the loan.
func (c *conn) expose() error {
	ctx, cancel := context.WithTimeout(context.Background(), exposeTimeout)
	defer cancel()
	err := c.enter(ctx)
	c.exposed = true
	c.wire.SpareSession(false)
	// pgx's own connection can write past the wire, so the prelude cannot wait for its first request.
	if err == nil && c.session != nil && len(c.wire.Plan().Prelude) > 0 {
		err = c.explain(c.pg.Ping(ctx))
	}
	return err
}

// exposeTimeout bounds what expose asks of the server, since its callers have no context.
const exposeTimeout = 10 * time.Second

// noteServerError sees every error that the server sends, by whatever route.
func (c *conn) noteServerError(err *pgconn.PgError) {
	const readOnlyTransaction = "25006"
	c.refusedWrite = c.refusedWrite || err.Code == readOnlyTransaction
	c.stale = c.stale || mayBeStale(err) && !c.wire.StepFailed
}

// enter precedes each statement of a borrower's.
func (c *conn) enter(ctx context.Context) error {
	if c.transactions != nil && c.transactions.loan == nil {
		if err := c.findScope(ctx); err != nil {
			return err
		}
	}
	if c.refusal != nil {
		return c.refusal
	}
	return c.enterForPing(ctx)
}

// enterForPing is the part of enter that does not need a loan, since the pool pings between loans too.
func (c *conn) enterForPing(ctx context.Context) (err error) {
	if c.hasBacklog() || c.stale {
		err = c.catchUp(ctx)
	}
	if t := c.transactions; err == nil && t != nil && t.loan != nil && c.dialer.requireRowSecurity {
		err = c.checkRole(ctx, t.loan.role)
	}
	if err != nil {
		return c.explain(err)
	}
	c.pinging = false
	// Behind a pooler a cancel does nothing to a statement that is queued there, so only closing stops it.
	c.wire.SpareSession(!c.exposed && !c.pooled)
	return nil
}

// explain returns the error of a statement as its caller must see it, and notes what it says of the session.
func (c *conn) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case c.wire.Recovering():
		c.timedOut = true
		return c.wire.Explain(err)
	case c.pg.IsClosed():
		return err
	}
	c.noteClientError(err)
	if t := c.transactions; t != nil && t.loan != nil {
		if limit := explainLimit(err); limit != err || !c.wire.StepFailed { //nolint:errorlint // whether it was wrapped
			return limit
		}
		return fmt.Errorf("postgres: %w", t.loan.explain(err))
	}
	if c.session != nil && c.wire.StepFailed {
		return fmt.Errorf("postgres: %w", c.session.explain(err))
	}
	return err
}

// sent is explain, for database/sql. pgx's adapter calls a connection bad if nothing was sent,
// even if only the context had ended.
func (c *conn) sent(ctx context.Context, err error) error {
	if err == driver.ErrBadConn && ctx.Err() != nil && !c.pg.IsClosed() { //nolint:errorlint // the adapter returns it bare
		c.timedOut = true
		return ctx.Err()
	}
	return c.explain(err)
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if err := c.enter(ctx); err != nil {
		return nil, err
	}
	result, err := c.Conn.ExecContext(ctx, query, c.transactions.withModeValue(args))
	return result, c.sent(ctx, err)
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if err := c.enter(ctx); err != nil {
		return nil, err
	}
	rows, err := c.Conn.QueryContext(ctx, query, c.transactions.withModeValue(args))
	return rows, c.sent(ctx, err)
}

func (c *conn) Ping(ctx context.Context) error {
	if err := c.enterForPing(ctx); err != nil {
		return err
	}
	c.pinging = c.pg.TxStatus() == 'I'
	err := c.explain(c.pg.Ping(ctx))
	if err != nil && c.pg.IsClosed() {
		return driver.ErrBadConn
	}
	return err
}

func (c *conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	if err := c.enter(ctx); err != nil {
		return nil, err
	}
	if c.pg.IsClosed() {
		return nil, driver.ErrBadConn
	}
	name := query
	if c.transactions != nil {
		name = "" // it runs as any other text, in the mode that its call's scope allows
	}
	description, err := c.pgx.Prepare(ctx, name, query)
	if err != nil {
		return nil, c.explain(err)
	}
	return &stmt{conn: c, query: query, inputs: len(description.ParamOIDs), generation: c.generation}, nil
}

func (c *conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

// A stmt runs by its text, which pgx looks up among the statements that it has prepared.
type stmt struct {
	driver.Stmt // nil: its methods without a context are never called
	conn        *conn
	query       string
	inputs      int
	generation  int
}

func (s *stmt) NumInput() int { return s.inputs }

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.ExecContext(ctx, s.query, args)
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}

func (s *stmt) Close() error {
	c := s.conn
	if s.generation != c.generation || c.transactions != nil {
		return nil
	}
	c.deallocate = append(c.deallocate, s.query)
	if c.wire.Recovering() {
		return nil // its caller is out of time
	}
	ctx, cancel := context.WithTimeout(context.Background(), dialkit.ErrandTimeout)
	defer cancel()
	return c.catchUp(ctx)
}

func (c *conn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	if err := c.enterBegin(ctx); err != nil {
		return nil, err
	}
	if _, err := c.Conn.BeginTx(ctx, opts); err != nil {
		return nil, c.explain(err)
	}
	return sqlTx{ctx, c}, nil
}

// enterBegin keeps a context that has ended from pgx, which would close the connection.
func (c *conn) enterBegin(ctx context.Context) error {
	if err := c.enter(ctx); err != nil {
		return err
	}
	c.timedOut = c.timedOut || ctx.Err() != nil
	return ctx.Err()
}

type sqlTx struct {
	ctx  context.Context
	conn *conn
}

func (t sqlTx) Rollback() error { return t.conn.rollBack(t.ctx) }

func (t sqlTx) Commit() error {
	return t.conn.commit(t.ctx, func(ctx context.Context) error {
		tag, err := t.conn.pgx.Exec(ctx, "commit")
		if err == nil && tag.String() == "ROLLBACK" {
			return pgx.ErrTxCommitRollback
		}
		return err
	})
}

// commit calls send, and sees to it that the transaction is over whatever comes of that.
func (c *conn) commit(ctx context.Context, send func(context.Context) error) error {
	err := c.enterBegin(ctx)
	if err == nil {
		err = c.explain(send(ctx))
	}
	c.rollback = err != nil && (c.wire.Recovering() || c.pg.TxStatus() != 'I')
	return err
}

// rollBack leaves the work for later if its caller is out of time. Nothing can
// run in the session before it.
func (c *conn) rollBack(ctx context.Context) (err error) {
	c.rollback = true
	if ctx.Err() != nil || c.wire.Recovering() {
		c.timedOut = true
		return nil
	}
	c.wire.SpareSession(!c.exposed && !c.pooled)
	_, err = c.pgx.Exec(ctx, "rollback")
	c.rollback = err != nil
	return c.explain(err)
}
