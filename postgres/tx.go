package postgres

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
	"github.com/connectionpool/connectionpool/postgres/internal/pgsession"
)

// A tx wraps one of pgx's transactions, or a savepoint in one.
type tx struct {
	pgx.Tx
	loan  *dbLoan
	outer *tx // the real transaction, with which the loan ends; it is t itself unless t is a savepoint

	closed  atomic.Bool
	unwatch func() bool
}

// begin refuses a context that has ended, since pgx would close the connection.
func begin(ctx context.Context, conn *pgx.Conn, options pgx.TxOptions) (pgx.Tx, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return conn.BeginTx(ctx, options)
}

func (l *dbLoan) newTx(ctx context.Context, raw pgx.Tx) *tx {
	t := &tx{Tx: raw, loan: l, unwatch: func() bool { return false }}
	t.outer = t
	if _, ok := ctx.Deadline(); ok && !l.untilRelease {
		t.unwatch = context.AfterFunc(ctx, func() {
			// pgx's callers often cancel this context once Begin has returned, and do not mean to end the transaction.
			if errors.Is(ctx.Err(), context.DeadlineExceeded) {
				time.AfterFunc(sqlbridge.Grace, func() { l.direct.Abort(ctx.Err()) })
			}
		})
	}
	return t
}

func (t *tx) send(ctx context.Context, sql string, f func() error) error {
	if t.outer.closed.Load() {
		return pgx.ErrTxClosed
	}
	if err := t.loan.checkTenant(ctx); err != nil {
		return err
	}
	return t.loan.send(ctx, sql, f)
}

// end runs f, which ends the real transaction. It then ends the loan, unless that is a Conn's.
func (t *tx) end(ctx context.Context, f func(*pgsession.Session) error) error {
	if t.closed.Swap(true) {
		return pgx.ErrTxClosed
	}
	l := t.loan
	err := l.call(func() error { return l.noteError(ctx, f(l.session)) })
	if err == errBusy { //nolint:errorlint // only the loan's own
		t.closed.Store(false) // this is a callback, and its caller is still at work
		return err
	}
	if !l.untilRelease {
		l.end()
	}
	t.unwatch()
	return err
}

func (t *tx) Commit(ctx context.Context) error {
	if t != t.outer {
		return t.send(ctx, "", func() error { return t.Tx.Commit(ctx) })
	}
	if err := t.loan.checkTenant(ctx); err != nil {
		_ = t.Rollback(ctx) // as after any commit that fails, the transaction is over
		return err
	}
	sent := false
	err := t.end(ctx, func(s *pgsession.Session) error {
		sent = ctx.Err() == nil
		if s.Exposed() {
			return t.Tx.Commit(ctx)
		}
		return s.Commit(ctx, t.Tx.Commit)
	})
	if sent && err != nil && (errors.Is(err, ctx.Err()) || t.loan.direct.WasTaken()) {
		return backend.NoAnswer(err)
	}
	return err
}

func (t *tx) Rollback(ctx context.Context) error {
	if t != t.outer {
		if t.outer.closed.Load() {
			return pgx.ErrTxClosed
		}
		return t.loan.send(ctx, "", func() error { return t.Tx.Rollback(ctx) })
	}
	return t.end(ctx, func(s *pgsession.Session) error {
		if s.Exposed() {
			return t.Tx.Rollback(ctx) // so that its LargeObjects know that it is over
		}
		return s.Rollback(ctx)
	})
}

func (t *tx) Begin(ctx context.Context) (pgx.Tx, error) {
	nested := &tx{loan: t.loan, outer: t.outer}
	if err := t.send(ctx, "", func() (err error) {
		nested.Tx, err = t.Tx.Begin(ctx)
		return err
	}); err != nil {
		return nil, err
	}
	return nested, nil
}

func (t *tx) Exec(ctx context.Context, sql string, arguments ...any) (tag pgconn.CommandTag, err error) {
	err = t.send(ctx, sql, func() (err error) {
		tag, err = t.Tx.Exec(ctx, sql, t.loan.session.Args(arguments)...)
		return err
	})
	return tag, err
}

func (t *tx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	r := t.query(ctx, sql, args)
	return r, r.err
}

func (t *tx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return (*row)(t.query(ctx, sql, args))
}

func (t *tx) query(ctx context.Context, sql string, args []any) *rows {
	r := &rows{loan: t.loan, ctx: ctx}
	if err := t.send(ctx, sql, func() error { return r.open(t.Tx.Query(ctx, sql, t.loan.session.Args(args)...)) }); err != nil {
		return failedRows(err)
	}
	return r
}

func (t *tx) Prepare(ctx context.Context, name, sql string) (description *pgconn.StatementDescription, err error) {
	err = t.send(ctx, "", func() (err error) {
		t.loan.session.Named(name)
		t.loan.session.Describe(func() { description, err = t.Tx.Prepare(ctx, name, sql) })
		return err
	})
	return description, err
}

func (t *tx) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	if t.outer.closed.Load() {
		return pgx.FailedBatchResults(b, pgx.ErrTxClosed)
	}
	if err := t.loan.checkTenant(ctx); err != nil {
		return pgx.FailedBatchResults(b, err)
	}
	return t.loan.sendBatch(ctx, b, t)
}

func (t *tx) CopyFrom(ctx context.Context, tableName pgx.Identifier, columnNames []string, rowSrc pgx.CopyFromSource) (int64, error) {
	if t.outer.closed.Load() {
		return 0, pgx.ErrTxClosed
	}
	if err := t.loan.checkTenant(ctx); err != nil {
		return 0, err
	}
	return t.loan.copyFrom(ctx, t.Tx, tableName, columnNames, rowSrc)
}

func (t *tx) Conn() *pgx.Conn {
	conn, _ := t.loan.expose()
	return conn
}

// LargeObjects returns pgx's own, whose calls the pool cannot see. After the loan has
// ended, it returns those of a transaction that is closed.
func (t *tx) LargeObjects() pgx.LargeObjects {
	if t.loan.allowUnseenCalls() != nil {
		var closed pgx.Batch
		closed.BeginTx(pgx.TxOptions{})
		return pgx.FailedBatchResults(&closed, pgx.ErrTxClosed).Tx().LargeObjects()
	}
	return t.Tx.LargeObjects()
}
