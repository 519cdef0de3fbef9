package postgres

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/frames"
)

// A Conn is one borrowed connection, with the methods of pgxpool.Conn except Hijack. Use it for statements that must
// share a session, such as a SET or a session's lock and what follows it. It is not safe for concurrent use.
//
// After Release its calls fail with pgconn.ErrConnClosed, and so do those of its rows and transactions.
type Conn struct{ loan *dbLoan }

// Acquire borrows a connection, which its Release gives back. ctx bounds only the wait. As [DB.WithConn], it is
// refused under [WithTransactionScope] behind a pooler. A Conn of [NewDBFunc] belongs to the tenant of ctx, as a Tx does.
func (db *DB) Acquire(ctx context.Context) (*Conn, error) {
	l, err := db.borrow(ctx, request{Stack: frames.Capture(1), WaitOnly: true})
	if err != nil {
		return nil, err
	}
	if err := l.session.MayExpose(); err != nil {
		l.end()
		return nil, err
	}
	l.untilRelease = true
	return &Conn{l}, nil
}

// Release gives the connection back. The connection is closed instead if rows or a transaction are still open on it.
// A second Release does nothing.
func (c *Conn) Release() {
	if c.loan.busy.Load() { // this is a callback of a call, which would never end if Release waited for it
		c.loan.direct.Abort(pgconn.ErrConnClosed)
	}
	c.loan.end()
}

func (c *Conn) send(ctx context.Context, sql string, f func(*pgx.Conn) error) error {
	l := c.loan
	if err := l.checkTenant(ctx); err != nil {
		return err
	}
	return l.send(ctx, sql, func() error { return f(l.session.Pgx()) })
}

// Exec runs a statement that returns no rows.
func (c *Conn) Exec(ctx context.Context, sql string, arguments ...any) (tag pgconn.CommandTag, err error) {
	err = c.send(ctx, sql, func(conn *pgx.Conn) (err error) {
		tag, err = conn.Exec(ctx, sql, c.loan.session.Args(arguments)...)
		return err
	})
	return tag, err
}

// Query runs a statement that returns rows. They are never nil, and their Err repeats the error.
func (c *Conn) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	r := c.query(ctx, sql, args)
	return r, r.err
}

// QueryRow runs a statement that returns at most one row. The row's Scan reports any error.
func (c *Conn) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return (*row)(c.query(ctx, sql, args))
}

func (c *Conn) query(ctx context.Context, sql string, args []any) *rows {
	r := &rows{loan: c.loan, ctx: ctx}
	if err := c.send(ctx, sql, func(conn *pgx.Conn) error { return r.open(conn.Query(ctx, sql, c.loan.session.Args(args)...)) }); err != nil {
		return failedRows(err)
	}
	return r
}

// SendBatch sends b. Close its results before the next call.
func (c *Conn) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	if err := c.loan.checkTenant(ctx); err != nil {
		return pgx.FailedBatchResults(b, err)
	}
	return c.loan.sendBatch(ctx, b, nil)
}

// CopyFrom inserts rows with COPY, and returns their number. If ctx ends first, the session is lost.
func (c *Conn) CopyFrom(ctx context.Context, tableName pgx.Identifier, columnNames []string, rowSrc pgx.CopyFromSource) (int64, error) {
	if err := c.loan.checkTenant(ctx); err != nil {
		return 0, err
	}
	return c.loan.copyFrom(ctx, c.loan.session.Pgx(), tableName, columnNames, rowSrc)
}

// Begin is BeginTx with the server's defaults.
func (c *Conn) Begin(ctx context.Context) (pgx.Tx, error) { return c.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a transaction. ctx bounds only the BEGIN. The connection stays borrowed when the transaction ends.
func (c *Conn) BeginTx(ctx context.Context, txOptions pgx.TxOptions) (pgx.Tx, error) {
	var raw pgx.Tx
	if err := c.send(ctx, "", func(conn *pgx.Conn) (err error) {
		raw, err = begin(ctx, conn, txOptions)
		return err
	}); err != nil {
		return nil, err
	}
	return c.loan.newTx(ctx, raw), nil
}

// Ping checks that the connection is alive.
func (c *Conn) Ping(ctx context.Context) error {
	return c.send(ctx, "", func(conn *pgx.Conn) error { return conn.Ping(ctx) })
}

// Conn returns pgx's own connection, which must not be used after Release. It returns nil if the connection has been
// released or taken back. From then on, a statement that times out costs the connection.
func (c *Conn) Conn() *pgx.Conn {
	conn, _ := c.loan.expose()
	return conn
}
