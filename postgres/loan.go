package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/pgwire"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

var (
	errNotPostgres = errors.New("postgres: a DB needs a pool whose connections come from postgres.NewDialer, unwrapped; " +
		"with another dialer or a pooltest.Sandbox, use the pool's DB method or its other calls")
	errBusy = errors.New("conn busy") // as pgx says
)

// A loan is a DB's use of one connection. It is never used twice, so what a
// borrower keeps of it cannot reach the next.
type loan struct {
	direct   sqlbridge.Direct
	conn     *conn
	borrower pgwire.Borrower
	busy     atomic.Bool // a callback that calls back in must get an error, not wait for itself
	unsent   bool        // the last call found the connection dead before it had sent anything
	rows     rows        // of DB.Query, which saves an allocation
}

// slabs hold unused loans, which are allocated many at a time.
var slabs = sync.Pool{New: func() any { return new([]loan) }}

func newLoan() *loan {
	slab := slabs.Get().(*[]loan)
	defer slabs.Put(slab)
	if len(*slab) == 0 {
		*slab = make([]loan, 96)
	}
	l := &(*slab)[0]
	*slab = (*slab)[1:]
	return l
}

func (db *DB) borrow(ctx context.Context) (*loan, error) {
	if db.pool == nil {
		return nil, errors.New("postgres: the pool is nil")
	}
	l, d := newLoan(), db.details
	if err := db.pool.Start(ctx, d.Auth.User, d.Auth.Password, d.Database, &l.direct); err != nil {
		return nil, err
	}
	if l.conn, _ = l.direct.Keeper().(*conn); l.conn == nil {
		l.end()
		return nil, errNotPostgres
	}
	l.borrower = &l.direct
	l.conn.wire.SetBorrower(&l.borrower)
	return l, nil
}

func (l *loan) end() { l.direct.End(nil) }

// call runs f, which may use the connection, unless the loan is over.
func (l *loan) call(f func() error) error {
	if !l.busy.CompareAndSwap(false, true) {
		return errBusy
	}
	defer l.busy.Store(false)
	err := l.direct.Call(f)
	if err == sql.ErrConnDone { //nolint:errorlint // only the bridge's own
		return pgconn.ErrConnClosed
	}
	return err
}

// send is call for an f that starts a statement.
func (l *loan) send(ctx context.Context, query string, f func() error) error {
	return l.call(func() error {
		err := l.conn.enter(ctx, query)
		if err == nil {
			err = f()
		}
		return l.note(ctx, err)
	})
}

// note is for a call's function. It returns err as the user must see it.
func (l *loan) note(ctx context.Context, err error) error {
	if err == nil {
		return nil
	}
	err = l.conn.wire.Explain(err)
	l.direct.Note(ctx, err)
	if l.unsent = pgconn.SafeToRetry(err) && l.conn.pg.IsClosed(); l.unsent {
		l.direct.Note(ctx, driver.ErrBadConn)
	}
	return err
}

// leftOpen is for a call's function, at the end of a loan that has no transaction of its own.
func (l *loan) leftOpen() error {
	if l.conn.MaybeInTx() {
		return sqlbridge.ErrLoneBegin
	}
	return nil
}

// expose returns pgx's own connection, whose use the pool cannot see.
func (l *loan) expose() (conn *pgx.Conn, err error) {
	err = l.call(func() error {
		l.direct.Expose()
		conn = l.conn.pgx
		return nil
	})
	return conn, err
}

func (l *loan) copyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (n int64, err error) {
	err = l.send(ctx, "", func() (err error) {
		l.conn.wire.SetGentle(false) // a copy cannot be ended behind pgx's back
		n, err = l.conn.pgx.CopyFrom(ctx, table, columns, source)
		return err
	})
	return n, err
}
