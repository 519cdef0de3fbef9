// Package sqlbridge shows borrowed driver connections to database/sql, so that
// callers get real *sql.Rows, *sql.Tx and *sql.Conn. Its words, from the outside in:
//
//   - A front is a sql.DB that the bridge has opened. A view is a front that a user
//     holds, from DB or DBFunc.
//   - A handle is what a front takes for a connection. It is empty between uses.
//   - A loan is one caller's use of a Conn. A handle starts one at its first use, and
//     ends it when database/sql puts the handle back.
//   - A Conn wraps the driver's connection, so that the pool can close it at any time.
//   - A verdict is what the pool is told of a Conn when a loan ends.
package sqlbridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/lend"
)

const (
	attempts    = 3   // as database/sql makes
	idleHandles = 256 // kept for reuse; they hold no connection
)

// A Bridge runs calls on connections that it borrows by a key of type K. It owns the front that
// the pool's own methods share. Any goroutine may use it.
type Bridge[K comparable] struct {
	borrow Borrow[K]
	front  *sql.DB
	closed atomic.Bool
}

// Borrow gets a connection. migration says that it is for WithDB.
type Borrow[K comparable] func(ctx context.Context, key K, migration bool) (Lease, error)

// New returns a bridge that gets its connections from borrow.
func New[K comparable](borrow Borrow[K]) *Bridge[K] {
	b := &Bridge[K]{borrow: borrow}
	b.front = sql.OpenDB(connector[K]{bridge: b})
	b.front.SetMaxIdleConns(idleHandles)
	return b
}

// Close ends the front's goroutine. Later calls still get borrow's answer.
func (b *Bridge[K]) Close() {
	b.closed.Store(true)
	_ = b.front.Close() // closing a handle cannot fail
}

// DB returns a front of its own for key.
func (b *Bridge[K]) DB(key K) *sql.DB {
	return b.openView(connector[K]{bridge: b, key: &key, settings: new(viewSettings[K])})
}

// DBFunc returns a front of its own, whose calls find their key in their context.
func (b *Bridge[K]) DBFunc(keyOf func(context.Context) (K, error)) *sql.DB {
	return b.openView(connector[K]{bridge: b, keyOf: keyOf, settings: new(viewSettings[K])})
}

func (*Bridge[K]) openView(c connector[K]) *sql.DB {
	front := sql.OpenDB(c)
	c.settings.front = front
	front.SetMaxIdleConns(idleHandles) // a new handle prepares its statements anew
	return front
}

// start borrows a connection for l, and makes it ready for a statement. If the connection
// turns out to be dead, it borrows another.
func (b *Bridge[K]) start(ctx context.Context, key K, l *loan, migration bool) error {
	for failures := 0; ; {
		lease, err := b.borrow(ctx, key, migration)
		if err != nil {
			return err
		}
		*l = loan{Lease: lease}
		reused := lease.Conn.used
		if err = l.makeReady(ctx); !errors.Is(err, driver.ErrBadConn) {
			return err
		}
		// A dead idle connection does not count as an attempt, since nothing was sent. A new
		// one that fails does count, or a server that hangs up at once would be dialed for ever.
		if !reused || errors.Is(err, lend.ErrHook) {
			failures++
			if failures == attempts {
				return err
			}
		}
	}
}

// run gives f a loan of its own, for calls that need no front.
func (b *Bridge[K]) run(ctx context.Context, key K, f func(*loan) error) (err error) {
	attempt := func() error {
		l := new(loan)
		if err := b.start(ctx, key, l, false); err != nil {
			return err
		}
		defer l.end()
		return f(l)
	}
	for range attempts {
		if err = attempt(); !errors.Is(err, driver.ErrBadConn) {
			break
		}
	}
	return err
}

// Exec runs a statement that returns no rows.
func (b *Bridge[K]) Exec(ctx context.Context, key K, query string, args []any) (result sql.Result, err error) {
	err = b.run(ctx, key, func(l *loan) (err error) {
		result, err = l.exec(ctx, query, arguments{plain: args}, nil, always)
		return err
	})
	return result, err
}

// Ping pings a connection.
func (b *Bridge[K]) Ping(ctx context.Context, key K) error {
	return b.run(ctx, key, func(l *loan) error { return l.ping(ctx) })
}

// viaFront runs f on the shared front. Once that is closed it answers "sql: database is closed",
// but the caller must get the pool's own error. So f is then run again on a temporary front.
func (b *Bridge[K]) viaFront(c *call[K], f func(*sql.DB) error) error {
	err := f(b.front)
	if err == nil || c.seenByHandle || !b.closed.Load() {
		return err
	}
	front := b.DB(c.key)
	defer front.Close()
	return f(front)
}

// Query runs a statement that returns rows.
func (b *Bridge[K]) Query(ctx context.Context, key K, query string, args []any) (rows *sql.Rows, err error) {
	c := &call[K]{Context: ctx, key: key}
	err = b.viaFront(c, func(front *sql.DB) (err error) {
		rows, err = front.QueryContext(c, query, args...)
		return err
	})
	return rows, err
}

// QueryRow runs a statement that returns at most one row.
func (b *Bridge[K]) QueryRow(ctx context.Context, key K, query string, args []any) (row *sql.Row) {
	c := &call[K]{Context: ctx, key: key}
	_ = b.viaFront(c, func(front *sql.DB) error {
		row = front.QueryRowContext(c, query, args...)
		return row.Err()
	})
	return row
}

// Begin starts a transaction.
func (b *Bridge[K]) Begin(ctx context.Context, key K, opts *sql.TxOptions) (*sql.Tx, error) {
	return b.begin(&call[K]{Context: ctx, key: key}, opts)
}

func (b *Bridge[K]) begin(c *call[K], opts *sql.TxOptions) (tx *sql.Tx, err error) {
	err = b.viaFront(c, func(front *sql.DB) (err error) {
		tx, err = front.BeginTx(c, opts)
		return err
	})
	return tx, err
}

// Acquire borrows a connection until the result is closed.
func (b *Bridge[K]) Acquire(ctx context.Context, key K) (conn *sql.Conn, err error) {
	c := &call[K]{Context: ctx, key: key}
	err = b.viaFront(c, func(front *sql.DB) (err error) {
		conn, err = c.acquire(front)
		return err
	})
	return conn, err
}
