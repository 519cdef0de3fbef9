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

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/readahead"
)

const (
	attempts    = 3   // as database/sql makes
	idleHandles = 256 // kept for reuse; they hold no connection
)

// A Bridge runs calls on connections that it borrows by a key of type K. It owns the front that
// the pool's own methods share. Any goroutine may use it.
type Bridge[K comparable] struct {
	borrow Borrow[K]
	budget *readahead.Budget
	front  atomic.Pointer[sharedFront] // nil once the bridge is closed
}

// A Request asks for a connection.
type Request[K comparable] struct {
	Key      K
	Stack    *frames.Stack
	Purpose  backend.Purpose
	WaitOnly bool // its context bounds the wait, but not the loan
}

// Borrow gets a connection.
type Borrow[K comparable] func(context.Context, Request[K]) (Lease, error)

// New returns a bridge that gets its connections from borrow.
func New[K comparable](borrow Borrow[K], budget *readahead.Budget) *Bridge[K] {
	b := &Bridge[K]{borrow: borrow, budget: budget}
	b.front.Store(b.newSharedFront())
	return b
}

// Close ends the front's goroutine. Later calls still get borrow's answer.
func (b *Bridge[K]) Close() {
	if front := b.front.Swap(nil); front != nil {
		_ = front.Close() // closing a handle cannot fail
	}
}

// DB returns a front of its own for key.
func (b *Bridge[K]) DB(key K) *sql.DB {
	return b.openView(connector[K]{bridge: b, key: &key})
}

// DBFunc returns a front of its own, whose calls find their key in their context.
func (b *Bridge[K]) DBFunc(keyOf func(context.Context) (K, error)) *sql.DB {
	return b.openView(connector[K]{bridge: b, keyOf: keyOf})
}

func (*Bridge[K]) openView(c connector[K]) *sql.DB {
	c.settings, c.statements = &viewSettings[K]{refuses: c.keyOf != nil}, new(viewStatements)
	front := sql.OpenDB(c)
	c.settings.front = front
	front.SetMaxIdleConns(idleHandles) // a new handle prepares its statements anew
	return front
}

// start borrows a connection for l, and makes it ready for a statement. If the connection
// turns out to be dead, it borrows another.
func (b *Bridge[K]) start(ctx context.Context, r Request[K], l *loan) error {
	for failures := 0; ; {
		lease, err := b.borrow(ctx, r)
		if err != nil {
			return NotSent(err)
		}
		*l = loan{Lease: lease, stack: r.Stack, budget: b.budget}
		reused := lease.Conn.used
		if err = l.makeReady(ctx); !errors.Is(err, driver.ErrBadConn) {
			return NotSent(err)
		}
		// A dead idle connection does not count as an attempt, since nothing was sent. A new
		// one that fails does count, or a server that hangs up at once would be dialed for ever.
		if !reused || errors.Is(err, backend.ErrHook) {
			failures++
			if failures == attempts {
				return NotSent(err)
			}
		}
	}
}

// run gives f a loan of its own, for calls that need no front.
func (b *Bridge[K]) run(ctx context.Context, r Request[K], f func(*loan) error) (err error) {
	hadConnection := false
	attempt := func() error {
		l := new(loan)
		if err := b.start(ctx, r, l); err != nil {
			return err
		}
		hadConnection = true
		defer l.end()
		return f(l)
	}
	for range attempts {
		if err = attempt(); !errors.Is(err, driver.ErrBadConn) {
			break
		}
	}
	if hadConnection {
		return MaybeSent(err)
	}
	return err
}

// Exec runs a statement that returns no rows.
func (b *Bridge[K]) Exec(ctx context.Context, r Request[K], query string, args []any) (result sql.Result, err error) {
	err = b.run(ctx, r, func(l *loan) (err error) {
		result, err = l.exec(ctx, statement{query: query, isWholeLoan: true}, arguments{plain: args})
		return err
	})
	return result, err
}

// Ping pings a connection.
func (b *Bridge[K]) Ping(ctx context.Context, r Request[K]) error {
	return b.run(ctx, r, func(l *loan) error { return l.ping(ctx) })
}
