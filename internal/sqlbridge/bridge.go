// Package sqlbridge shows borrowed driver connections to database/sql, so that
// callers get real *sql.Rows, *sql.Tx and *sql.Conn.
//
// From the outside in: a Bridge calls a front sql.DB, whose connections are
// handles. A handle starts a session at its first use, and ends it when
// database/sql puts the handle back. A session is one loan of a Conn, which
// guards the driver's connection.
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

// A Bridge runs calls on connections that it borrows by a key of type K.
type Bridge[K comparable] struct {
	borrow Borrow[K]
	front  *sql.DB
	closed atomic.Bool
}

// Borrow gets a connection. migration says that it is for WithDB.
type Borrow[K comparable] func(ctx context.Context, key K, migration bool) (Loan, error)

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
	return b.openView(connector[K]{bridge: b, key: &key, switches: new(viewSwitches[K])})
}

// DBFunc returns a front of its own, whose calls find their key in their context.
func (b *Bridge[K]) DBFunc(keyOf func(context.Context) (K, error)) *sql.DB {
	return b.openView(connector[K]{bridge: b, keyOf: keyOf, switches: new(viewSwitches[K])})
}

func (*Bridge[K]) openView(c connector[K]) *sql.DB {
	front := sql.OpenDB(c)
	front.SetMaxIdleConns(idleHandles) // a new handle prepares its statements anew
	return front
}

// start begins s with a connection that is ready for a statement.
func (b *Bridge[K]) start(ctx context.Context, key K, s *session, migration bool) error {
	for fresh := 0; ; {
		loan, err := b.borrow(ctx, key, migration)
		if err != nil {
			return err
		}
		*s = session{Loan: loan}
		reused := loan.Conn.used
		if err = s.ready(ctx); !errors.Is(err, driver.ErrBadConn) {
			return err
		}
		// Nothing was sent, so this is no attempt. New connections that fail are
		// counted, or a server that hangs up at once would be dialed for ever.
		if !reused || errors.Is(err, lend.ErrHook) {
			if fresh++; fresh == attempts {
				return err
			}
		}
	}
}

// run gives f a session of its own, for calls that need no front.
func (b *Bridge[K]) run(ctx context.Context, key K, f func(*session) error) (err error) {
	attempt := func() error {
		s := new(session)
		if err := b.start(ctx, key, s, false); err != nil {
			return err
		}
		defer s.end()
		return f(s)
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
	err = b.run(ctx, key, func(s *session) (err error) {
		result, err = s.exec(ctx, query, arguments{plain: args}, nil, always)
		return err
	})
	return result, err
}

// Ping pings a connection.
func (b *Bridge[K]) Ping(ctx context.Context, key K) error {
	return b.run(ctx, key, func(s *session) error { return s.ping(ctx) })
}

// viaFront runs f on the shared front. A closed sql.DB has an error of its own,
// so if f met that, a front made for the moment fetches borrow's instead.
func (b *Bridge[K]) viaFront(c *call[K], f func(*sql.DB) error) error {
	err := f(b.front)
	if err == nil || c.reached || !b.closed.Load() {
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
