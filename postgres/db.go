package postgres

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// A DB is one tenant's view of a pool, with the methods of pgxpool.Pool. It
// borrows the same connections as the pool's other calls, under the same cap,
// shares and scopes, but does not pass through database/sql. It is safe for
// concurrent use.
//
// Rows, a row, a batch and a transaction give their connection back when they
// end. Used after that, they return pgx's errors, and their Conn is nil.
//
// It differs from pgxpool in these ways:
//   - A statement that leaves a transaction open, as a bare BEGIN does, fails.
//   - The deadline of the context given to Begin bounds the whole transaction. Merely
//     cancelling that context does not.
//   - A panic in Scan becomes an error.
//   - Rows end soon after their context does, even those that have arrived already.
type DB struct {
	pool    inside.Pool[connectionpool.Details] // nil if there is none
	details connectionpool.Details
	// tenant takes the place of details, unless it is nil. The pointer keeps a DB comparable.
	tenant *func(context.Context) (connectionpool.Details, error)
}

// NewDB returns a view of p for one tenant. It holds nothing, and needs no Close.
// Its calls fail unless p was made with a [Dialer] of this package, by connectionpool.New or pooltest.Sandbox.
func NewDB(p *connectionpool.ConnectionPool, auth connectionpool.Auth, db string) *DB {
	view := &DB{details: connectionpool.Details{Auth: auth, Database: db}}
	if p != nil {
		view.pool = inside.Of(p)
	}
	return view
}

// NewDBFunc is as [NewDB], but returns one view for all tenants: each call goes to the tenant
// that the function finds in its context. If tenant fails, so does the call, with an error that matches.
//
// A Tx belongs to the tenant and the target of the context that began it. Its own calls need no
// tenant in their context, and fail if they name another. Rollback always works.
func NewDBFunc(p *connectionpool.ConnectionPool, tenant func(context.Context) (connectionpool.Details, error)) *DB {
	if tenant == nil {
		tenant = func(context.Context) (connectionpool.Details, error) { return connectionpool.Details{}, errNilFunc }
	}
	view := NewDB(p, connectionpool.Auth{}, "")
	view.tenant = &tenant
	return view
}

var errNilFunc = errors.New("postgres: the function is nil")

// borrowAndSend borrows a connection and calls f, which sends query. If that fails, the
// loan is over. It tries again if the connection was dead before anything was sent.
func (db *DB) borrowAndSend(ctx context.Context, stack *frames.Stack, query string, f func(*dbLoan) error) (l *dbLoan, err error) {
	if sqltext.Begins(query) {
		return nil, backend.ErrLeavesTxOpen
	}
	const attempts = 3
	for attempt := range attempts {
		if l, err = db.borrow(ctx, request{Stack: stack}); err != nil && attempt > 0 {
			return nil, sqlbridge.MaybeSent(err)
		} else if err != nil {
			return nil, err
		}
		if err = l.send(ctx, query, func() error { return f(l) }); err == nil {
			return l, nil
		}
		l.end()
		if !l.unsent || ctx.Err() != nil {
			break
		}
	}
	return nil, err
}

// Exec runs a statement that returns no rows.
func (db *DB) Exec(ctx context.Context, sql string, arguments ...any) (tag pgconn.CommandTag, err error) {
	l, err := db.borrowAndSend(ctx, frames.Capture(1), sql, func(l *dbLoan) (err error) {
		if tag, err = l.session.Pgx().Exec(ctx, sql, l.session.Args(arguments)...); err == nil {
			err = l.session.CheckNothingLeft(ctx)
		}
		return err
	})
	if err == nil {
		l.end()
	}
	return tag, err
}

// Query runs a statement that returns rows. They keep the connection until they
// are closed or read to the end, or ctx ends. They are never nil, and their Err
// repeats the error. If another caller waits meanwhile, they may be read into memory,
// and their Conn is then nil: see connectionpool.Config.ReadAhead.
func (db *DB) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	r := db.query(ctx, frames.Capture(1), sql, args)
	return r, r.err
}

// QueryRow runs a statement that returns at most one row. The row keeps the
// connection until its Scan is called, which also reports any error.
func (db *DB) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return (*heldRow)(db.query(ctx, frames.Capture(1), sql, args))
}

func (db *DB) query(ctx context.Context, stack *frames.Stack, sql string, args []any) *heldRows {
	l, err := db.borrowAndSend(ctx, stack, sql, func(l *dbLoan) error {
		l.rows = rows{loan: l, ctx: ctx, endsLoan: true}
		err := l.rows.open(l.session.Pgx().Query(ctx, sql, l.session.Args(args)...))
		if err != nil {
			l.rows = rows{}
		}
		return err
	})
	if err != nil {
		return &heldRows{rows: failedRows(err)}
	}
	return l.rows.forReader()
}

// SendBatch sends b. The results keep the connection until they are closed, or,
// if b begins a transaction, until that has ended. If b has callbacks and ctx ends first, the session is lost.
func (db *DB) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	l, err := db.borrow(ctx, request{Stack: frames.Capture(1)})
	if err != nil {
		return pgx.FailedBatchResults(b, err)
	}
	return l.sendBatch(ctx, b, nil)
}

// CopyFrom inserts rows with COPY, and returns their number. If ctx ends first, the session is lost.
func (db *DB) CopyFrom(ctx context.Context, tableName pgx.Identifier, columnNames []string, rowSrc pgx.CopyFromSource) (int64, error) {
	l, err := db.borrow(ctx, request{Stack: frames.Capture(1)})
	if err != nil {
		return 0, err
	}
	defer l.end()
	return l.copyFrom(ctx, l.session.Pgx(), tableName, columnNames, rowSrc)
}

// Begin is BeginTx with the server's defaults.
func (db *DB) Begin(ctx context.Context) (pgx.Tx, error) { return db.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a transaction, which keeps the connection until it is committed
// or rolled back, or ctx's deadline passes.
func (db *DB) BeginTx(ctx context.Context, txOptions pgx.TxOptions) (pgx.Tx, error) {
	var raw pgx.Tx
	l, err := db.borrowAndSend(ctx, frames.Capture(1), "", func(l *dbLoan) (err error) {
		raw, err = begin(ctx, l.session.Pgx(), txOptions)
		return err
	})
	if err != nil {
		return nil, err
	}
	return l.newTx(ctx, raw), nil
}

// Ping checks that the tenant can reach its database, dialing if need be.
func (db *DB) Ping(ctx context.Context) error {
	l, err := db.borrowAndSend(ctx, frames.Capture(1), "", func(l *dbLoan) error { return l.session.Pgx().Ping(ctx) })
	if err == nil {
		l.end()
	}
	return err
}

// WithConn runs fn with pgx's own connection, for LISTEN or a session's locks, and
// gives it back. ctx bounds only the wait. fn must not keep the connection. It is refused under
// [WithTransactionScope] behind a pooler.
//
// The connection is closed instead if fn leaves rows or a transaction open, lets a
// statement time out, panics, or exits its goroutine. A panic goes on. If fn fails
// after the pool has taken the connection back, the error matches the reason for that too.
func (db *DB) WithConn(ctx context.Context, fn func(*pgx.Conn) error) error {
	if fn == nil {
		return errNilFunc
	}
	l, err := db.borrow(ctx, request{Stack: frames.Capture(1), WaitOnly: true})
	if err != nil {
		return err
	}
	defer l.direct.Abort(pgconn.ErrConnClosed) // unless the loan has ended
	conn, err := l.expose()
	if err != nil {
		l.end()
		return err
	}
	if err = fn(conn); err != nil {
		if taken := l.call(func() error { return nil }); taken != nil {
			err = errors.Join(taken, err)
		}
	}
	l.direct.End(err)
	return sqlbridge.MaybeSent(err)
}
