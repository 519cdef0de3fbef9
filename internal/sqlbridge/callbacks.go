package sqlbridge

import (
	"cmp"
	"context"
	"database/sql"
	"errors"

	"github.com/connectionpool/connectionpool/internal/backend"
)

// WithTx and WithConnection end the loan themselves, and only then tell
// database/sql. Its Commit, Rollback and Conn.Close wait for open rows and for
// locks that a panic may have left held, and the slot must not wait with them.

// WithTx runs fn in a transaction.
func (b *Bridge[K]) WithTx(ctx context.Context, r Request[K], opts *sql.TxOptions, fn func(*sql.Tx) error) error {
	c := &call[K]{Context: ctx, request: r}
	tx, err := b.begin(c, opts)
	if err != nil {
		return err
	}
	l, rowsClosed := c.loan, false
	defer func() {
		l.discard() // unless it has ended
		if rowsClosed {
			_ = tx.Rollback()
		} else {
			go func() { _ = tx.Rollback() }()
		}
	}()

	err = fn(tx)
	rowsClosed = l.rowsClosed()
	l.noteCallbackError(err)
	err = cmp.Or(err, ctx.Err())
	endErr := l.endTx(err == nil)
	l.end()
	if err == nil && endErr != nil && errors.Is(endErr, ctx.Err()) {
		return endErr // which may say more
	} else if err == nil && endErr != nil {
		return cmp.Or(ctx.Err(), endErr)
	}
	return MaybeSent(err)
}

// WithConnection runs fn with a connection.
func (b *Bridge[K]) WithConnection(ctx context.Context, r Request[K], fn func(*sql.Conn) error) error {
	// A Conn with open rows cannot be closed, and would stay in the shared
	// front for ever. With a front of its own, the garbage collector frees it.
	front := sql.OpenDB(connector[K]{bridge: b})
	defer front.Close()

	c := &call[K]{Context: ctx, request: r}
	conn, err := c.acquire(front)
	if err != nil {
		return err
	}
	l := c.loan
	defer l.discard() // unless it has ended

	err = fn(conn)
	l.noteCallbackError(err)
	l.end()
	return MaybeSent(err)
}

// WithDB runs fn with a front that keeps its loans, as a plain sql.DB keeps
// its connections. They are closed when fn returns, or ctx ends.
func (b *Bridge[K]) WithDB(ctx context.Context, key K, purpose backend.Purpose, fn func(*sql.DB) error) error {
	if err := ctx.Err(); err != nil {
		return NotSent(err)
	}
	m := &migration{ctx: ctx, purpose: purpose}
	front := sql.OpenDB(connector[K]{bridge: b, key: &key, migration: m})
	defer context.AfterFunc(ctx, func() { m.abortAll(ctx.Err()) })()
	defer func() {
		for _, l := range m.abortAll(sql.ErrConnDone) {
			select {
			case <-l.Conn.closed:
			case <-ctx.Done():
			}
		}
		// Close waits for locks that a panic or a running call may hold.
		go func() { _ = front.Close() }()
	}()
	err := fn(front)
	if m.hasBorrowed() {
		return MaybeSent(err)
	}
	return err
}
