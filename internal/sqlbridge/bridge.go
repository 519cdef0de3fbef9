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
)

const (
	attempts    = 3   // as database/sql makes
	idleHandles = 256 // kept for reuse; they hold no connection
)

// A Bridge runs calls on connections that it borrows by a key of type K.
type Bridge[K comparable] struct {
	borrow func(context.Context, K, bool) (Loan, error)
	front  *sql.DB
	closed atomic.Bool
}

// New returns a bridge that gets its connections from borrow.
func New[K comparable](borrow func(context.Context, K, bool) (Loan, error)) *Bridge[K] {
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
func (b *Bridge[K]) DB(key K) *sql.DB { return sql.OpenDB(connector[K]{bridge: b, key: &key}) }

// start borrows a connection that is ready for a statement.
func (b *Bridge[K]) start(ctx context.Context, key K) (*session, error) {
	for {
		loan, err := b.borrow(ctx, key, false)
		if err != nil {
			return nil, err
		}
		s, reused := &session{Loan: loan}, loan.Conn.used
		switch err := s.reset(ctx); {
		case err == nil:
			return s, nil
		// Nothing was sent, so this is no attempt. New connections that fail
		// do count, or a server that hangs up at once would be dialed for ever.
		case !reused || !errors.Is(err, driver.ErrBadConn):
			return nil, err
		}
	}
}

// run gives f a session of its own, for calls that need no front.
func (b *Bridge[K]) run(ctx context.Context, key K, f func(*session) error) (err error) {
	attempt := func() error {
		s, err := b.start(ctx, key)
		if err != nil {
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
		result, err = s.exec(ctx, query, arguments{plain: args}, nil)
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
