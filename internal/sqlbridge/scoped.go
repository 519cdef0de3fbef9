package sqlbridge

import (
	"cmp"
	"context"
	"database/sql"
)

// WithTx and WithConnection end the session themselves, and only then tell
// database/sql. Its Commit, Rollback and Conn.Close wait for open rows and for
// locks that a panic may have left held, and the slot must not wait with them.

// WithTx runs fn in a transaction.
func (b *Bridge[K]) WithTx(ctx context.Context, key K, opts *sql.TxOptions, fn func(*sql.Tx) error) error {
	c := &call[K]{Context: ctx, key: key}
	tx, err := b.begin(c, opts)
	if err != nil {
		return err
	}
	s, tidy := c.session, false
	defer func() {
		s.discard() // unless it has ended
		if tidy {
			_ = tx.Rollback()
		} else {
			go func() { _ = tx.Rollback() }()
		}
	}()

	err = fn(tx)
	tidy = s.tidy()
	s.noteCallback(err)
	err = cmp.Or(err, ctx.Err())
	endErr := s.endTx(err == nil)
	s.end()
	if err == nil && endErr != nil {
		return cmp.Or(ctx.Err(), endErr)
	}
	return err
}

// WithConnection runs fn with a connection.
func (b *Bridge[K]) WithConnection(ctx context.Context, key K, fn func(*sql.Conn) error) error {
	// A Conn with open rows cannot be closed, and would stay in the shared
	// front for ever. With a front of its own it is just garbage.
	front := sql.OpenDB(connector[K]{bridge: b})
	defer front.Close()

	c := &call[K]{Context: ctx, key: key}
	conn, err := c.acquire(front)
	if err != nil {
		return err
	}
	s := c.session
	defer s.discard() // unless it has ended

	err = fn(conn)
	s.noteCallback(err)
	s.end()
	return err
}

// WithDB runs fn with a front that keeps its sessions, as a plain sql.DB keeps
// its connections. They are closed when fn returns, or ctx ends.
func (b *Bridge[K]) WithDB(ctx context.Context, key K, fn func(*sql.DB) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	m := &migration{ctx: ctx}
	front := sql.OpenDB(connector[K]{bridge: b, key: &key, migration: m})
	defer context.AfterFunc(ctx, func() { m.cutAll(ctx.Err()) })()
	defer func() {
		for _, s := range m.cutAll(sql.ErrConnDone) {
			select {
			case <-s.Conn.closed:
			case <-ctx.Done():
			}
		}
		// Close waits for locks that a panic or a running call may hold.
		go func() { _ = front.Close() }()
	}()
	return fn(front)
}
