package postgres

import (
	"context"
	"database/sql/driver"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/pgwire"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// A conn is pgx's connection for database/sql, with a wire under it. This file has
// its statements, and keeper.go what happens between its borrowers.
type conn struct {
	*stdlib.Conn
	pgx    *pgx.Conn
	pg     *pgconn.PgConn
	wire   *pgwire.Wire
	dialer *Dialer
	place  lend.Place
	opened time.Time

	details connectionpool.Details
	scope   *scope              // nil if it has none
	visited map[uint64]struct{} // the schemas that it has been in, by hash

	replica       bool // it was read-only from the start
	readOnlyMeant bool // or its scope or hook made it so
	returned      time.Time
	dirty         bool                      // under WithSessionReset, it has not been cleared since its hook ran
	generation    int                       // advances when pgx forgets its prepared statements
	fields        []pgconn.FieldDescription // see keepFields

	// What a borrower has done.
	exposed      bool // got at pgx's own connection
	strayed      bool // may have left its scope
	refusedWrite bool
	pinging      bool // nothing since a ping

	// What is owed to the server before the next statement.
	rollback   bool
	deallocate []string
	stalePlans bool
}

func (c *conn) Traits() sqlbridge.Traits {
	traits := sqlbridge.Traits{
		Keeper: c, Interrupt: c.wire.Interrupt, InterruptIsSure: true, Sever: c.wire.Sever, Explain: c.wire.Explain, Place: c.place,
	}
	if c.scope != nil && c.scope.shared {
		traits.Switch = c.switchTo
	}
	return traits
}

func (c *conn) IsValid() bool                          { return dialkit.IsValid(c) }
func (c *conn) ResetSession(ctx context.Context) error { return dialkit.ResetSession(ctx, c) }

func (c *conn) Close() error {
	c.wire.Close(c.pinging)
	return nil
}

// Unwrap leaves timeouts to pgx for the rest of the loan, since its errors will go unseen.
func (c *conn) Unwrap() driver.Conn {
	_ = c.enter(context.Background(), "") // if this fails, so will whatever comes next
	c.exposed, c.strayed = true, c.scope != nil
	c.wire.SetGentle(false)
	return c.Conn
}

// noteServerError sees every error that the server sends, by whatever route.
func (c *conn) noteServerError(err *pgconn.PgError) {
	const readOnlyTransaction, notSupported = "25006", "0A000"
	c.refusedWrite = c.refusedWrite || err.Code == readOnlyTransaction
	// "cached plan must not change result type", which may be translated.
	c.stalePlans = c.stalePlans || err.Code == notSupported && err.Routine == "RevalidateCachedQuery"
}

// enter precedes each statement of a borrower's.
func (c *conn) enter(ctx context.Context, query string) error {
	if c.owes() || c.stalePlans {
		if err := c.payDebts(ctx); err != nil {
			return err
		}
	}
	c.pinging = false
	c.note(query)
	c.wire.SetGentle(!c.exposed)
	return nil
}

func (c *conn) note(query string) {
	c.strayed = c.strayed || c.scope != nil && sqltext.MayChangeSettings(query)
}

// sent returns the error of a statement as database/sql must see it. pgx's adapter
// calls a connection bad if nothing was sent, even if only the context had ended.
func (c *conn) sent(ctx context.Context, err error) error {
	if err == driver.ErrBadConn && ctx.Err() != nil && !c.pg.IsClosed() { //nolint:errorlint // the adapter returns it bare
		return ctx.Err()
	}
	return c.wire.Explain(err)
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if err := c.enter(ctx, query); err != nil {
		return nil, err
	}
	result, err := c.Conn.ExecContext(ctx, query, args)
	return result, c.sent(ctx, err)
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if err := c.enter(ctx, query); err != nil {
		return nil, err
	}
	rows, err := c.Conn.QueryContext(ctx, query, args)
	return rows, c.sent(ctx, err)
}

func (c *conn) Ping(ctx context.Context) error {
	if err := c.enter(ctx, ""); err != nil {
		return err
	}
	c.pinging = c.pg.TxStatus() == 'I'
	err := c.wire.Explain(c.pg.Ping(ctx))
	if err != nil && c.pg.IsClosed() {
		return driver.ErrBadConn
	}
	return err
}

func (c *conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	if err := c.enter(ctx, ""); err != nil {
		return nil, err
	}
	if c.pg.IsClosed() {
		return nil, driver.ErrBadConn
	}
	description, err := c.pgx.Prepare(ctx, query, query)
	if err != nil {
		return nil, c.wire.Explain(err)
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
	if s.generation != c.generation {
		return nil
	}
	if c.deallocate = append(c.deallocate, s.query); c.wire.Recovering() {
		return nil // its caller is out of time
	}
	ctx, cancel := context.WithTimeout(context.Background(), dialkit.ErrandTimeout)
	defer cancel()
	return c.payDebts(ctx)
}

func (c *conn) BeginTx(ctx context.Context, opts driver.TxOptions) (driver.Tx, error) {
	if err := c.enterBegin(ctx); err != nil {
		return nil, err
	}
	if _, err := c.Conn.BeginTx(ctx, opts); err != nil {
		return nil, c.wire.Explain(err)
	}
	return sqlTx{ctx, c}, nil
}

// enterBegin keeps a context that has ended from pgx, which would close the connection.
func (c *conn) enterBegin(ctx context.Context) error {
	if err := c.enter(ctx, ""); err != nil {
		return err
	}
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
		err = c.wire.Explain(send(ctx))
	}
	c.rollback = err != nil && (c.wire.Recovering() || c.pg.TxStatus() != 'I')
	return err
}

// rollBack leaves the work for later if its caller is out of time. Nothing can
// run in the session before it.
func (c *conn) rollBack(ctx context.Context) (err error) {
	if c.rollback = true; ctx.Err() != nil || c.wire.Recovering() {
		return nil
	}
	c.wire.SetGentle(!c.exposed)
	_, err = c.pgx.Exec(ctx, "rollback")
	c.rollback = err != nil
	return c.wire.Explain(err)
}
