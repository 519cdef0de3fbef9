package sqlbridge

import (
	"context"
	"database/sql"
)

// This file has the calls that go through the front which the pool's own methods share.

// A sharedFront is replaced once mostForgotten results have been forgotten. A sql.DB keeps
// a little memory for each connection that is never put back, for as long as it lives.
type sharedFront struct {
	*sql.DB
	replaceAt int64 // as the budget counts them
}

const mostForgotten = 256

func (b *Bridge[K]) newSharedFront() *sharedFront {
	front := sql.OpenDB(connector[K]{bridge: b})
	front.SetMaxIdleConns(idleHandles)
	return &sharedFront{front, b.budget.ForgottenCount() + mostForgotten}
}

// currentFront returns nil once the bridge is closed.
func (b *Bridge[K]) currentFront() *sharedFront {
	front := b.front.Load()
	if front == nil || b.budget.ForgottenCount() < front.replaceAt {
		return front
	}
	// The rows, transactions and Conns of a front go on working after it has been closed.
	if next := b.newSharedFront(); b.front.CompareAndSwap(front, next) {
		_ = front.Close()
	} else {
		_ = next.Close()
	}
	return b.front.Load()
}

// viaFront runs f on the shared front. One that has been closed answers "sql: database is closed",
// but the caller must get the pool's own answer. So f is then run on a temporary front.
func (b *Bridge[K]) viaFront(c *call[K], f func(*sql.DB) error) error {
	if front := b.currentFront(); front != nil {
		if err := f(front.DB); err == nil || c.answeredByHandle {
			return err
		}
	}
	front := sql.OpenDB(connector[K]{bridge: b})
	defer front.Close()
	return f(front)
}

// Query runs a statement that returns rows.
func (b *Bridge[K]) Query(ctx context.Context, r Request[K], query string, args []any) (rows *sql.Rows, err error) {
	c := &call[K]{Context: ctx, request: r}
	err = b.viaFront(c, func(front *sql.DB) (err error) {
		rows, err = front.QueryContext(c, query, args...)
		return err
	})
	return rows, err
}

// QueryRow runs a statement that returns at most one row.
func (b *Bridge[K]) QueryRow(ctx context.Context, r Request[K], query string, args []any) (row *sql.Row) {
	c := &call[K]{Context: ctx, request: r}
	_ = b.viaFront(c, func(front *sql.DB) error {
		row = front.QueryRowContext(c, query, args...)
		return row.Err()
	})
	return row
}

// Begin starts a transaction.
func (b *Bridge[K]) Begin(ctx context.Context, r Request[K], opts *sql.TxOptions) (*sql.Tx, error) {
	return b.begin(&call[K]{Context: ctx, request: r}, opts)
}

func (b *Bridge[K]) begin(c *call[K], opts *sql.TxOptions) (tx *sql.Tx, err error) {
	err = b.viaFront(c, func(front *sql.DB) (err error) {
		tx, err = front.BeginTx(c, opts)
		return err
	})
	return tx, err
}

// Acquire borrows a connection until the result is closed.
func (b *Bridge[K]) Acquire(ctx context.Context, r Request[K]) (conn *sql.Conn, err error) {
	c := &call[K]{Context: ctx, request: r}
	err = b.viaFront(c, func(front *sql.DB) (err error) {
		conn, err = c.acquire(front)
		return err
	})
	return conn, err
}
