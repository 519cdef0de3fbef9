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

// A conn is pgx's connection for database/sql, with a wire under it. It owns the session and all
// that is known of it. One goroutine uses it at a time, under the bridge's lock. Call
// beforeStatement before each statement of a borrower's, and pass its error through explain.
// keeper.go has what happens between borrowers.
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
	sessionScope     *sessionScope
	transactionScope *transactionScope
	canSwitch        bool
	refusal          error               // why its scope could not be set; it then runs nothing until it is switched
	authorization    string              // its session_authorization when it was dialed
	visited          map[uint64]struct{} // the schemas that it has been in, by hash
	safeRoles        map[string]bool     // see checkRole

	replica       bool // it was read-only from the start
	readOnlyMeant bool // its scope or hook has made it read-only
	returned      time.Time
	hookRan       bool // the hook has run since the session was last cleared
	needsHook     bool // it has been discarded since the hook last ran
	generation    int  // advances when pgx forgets its prepared statements
	lastCalls     lastCalls
	copyTypes     map[string]string         // see checkCopyTypes
	fields        []pgconn.FieldDescription // see keepFields

	// What the present borrower has done.
	exposed      bool // it has reached pgx's own connection
	timedOut     bool // it has met the end of a context, so it may not have freed what it holds
	refusedWrite bool
	pinging      bool // it has sent nothing since a ping, so Close has no statement to wait for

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
	if c.transactionScope != nil || c.expose() != nil {
		return nil
	}
	return c.Conn
}

// expose readies the session for calls that the pool will not see. Their errors go unseen too,
// so timeouts are left to pgx for the rest of the loan.
func (c *conn) expose() error {
	ctx, cancel := context.WithTimeout(context.Background(), exposeTimeout)
	defer cancel()
	err := c.beforeStatement(ctx)
	c.exposed = true
	c.wire.SpareSession(false)
	// pgx's own connection can write past the wire, so the prelude cannot wait for its first request.
	if err == nil && c.sessionScope != nil && len(c.wire.Plan().Prelude) > 0 {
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

// beforeStatement finishes deferred work, and refuses the statement if the session is not in its scope.
func (c *conn) beforeStatement(ctx context.Context) error {
	if c.transactionScope != nil && c.transactionScope.loan == nil {
		if err := c.findScope(ctx); err != nil {
			return err
		}
	}
	if c.refusal != nil {
		return c.refusal
	}
	return c.beforePing(ctx)
}

// beforePing is the part of beforeStatement that does not need a loan, since the pool pings between loans too.
func (c *conn) beforePing(ctx context.Context) (err error) {
	if c.hasDeferredWork() || c.stale {
		err = c.doDeferredWork(ctx)
	}
	if t := c.transactionScope; err == nil && t != nil && t.loan != nil && c.dialer.requireRowSecurity {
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
	if t := c.transactionScope; t != nil && t.loan != nil {
		if limit := explainLimit(err); limit != err || !c.wire.StepFailed { //nolint:errorlint // whether it was wrapped
			return limit
		}
		return fmt.Errorf("postgres: %w", t.loan.explain(err))
	}
	if c.sessionScope != nil && c.wire.StepFailed {
		return fmt.Errorf("postgres: %w", c.sessionScope.explain(err))
	}
	return err
}

// explainForSQL is explain, for database/sql. pgx's adapter returns ErrBadConn whenever nothing
// was sent, even if only the context had ended. That would cost a sound connection.
func (c *conn) explainForSQL(ctx context.Context, err error) error {
	if err == driver.ErrBadConn && ctx.Err() != nil && !c.pg.IsClosed() { //nolint:errorlint // the adapter returns it bare
		c.timedOut = true
		return ctx.Err()
	}
	return c.explain(err)
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if err := c.beforeStatement(ctx); err != nil {
		return nil, err
	}
	result, err := c.Conn.ExecContext(ctx, query, c.transactionScope.withModeValue(args))
	return result, c.explainForSQL(ctx, err)
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if err := c.beforeStatement(ctx); err != nil {
		return nil, err
	}
	rows, err := c.Conn.QueryContext(ctx, query, c.transactionScope.withModeValue(args))
	return rows, c.explainForSQL(ctx, err)
}

func (c *conn) Ping(ctx context.Context) error {
	if err := c.beforePing(ctx); err != nil {
		return err
	}
	c.pinging = c.pg.TxStatus() == 'I'
	err := c.explain(c.pg.Ping(ctx))
	if err != nil && c.pg.IsClosed() {
		return driver.ErrBadConn
	}
	return err
}
