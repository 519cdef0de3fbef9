package connectionpool

import (
	"cmp"
	"context"
	"errors"
	"io"
	"runtime"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// A Lease is the use of one connection, until Release or Discard. After either,
// both do nothing, whoever has the connection by then. So it is safe to defer
// Release, and to copy a Lease. The zero Lease holds no connection.
type Lease[C io.Closer] struct {
	loan   *loan[C]
	ticket uint64
}

// A loan is the part of a slot that its borrowers touch. It is allocated apart,
// so that they and the manager do not contend for a cache line.
type loan[C io.Closer] struct {
	conn   C
	ctx    context.Context
	ticket atomic.Uint64 // advances when a lease ends, which voids its copies
	send   func(verdict) // tells the manager
}

// A verdict is what a borrower says of the connection that it gives back.
type verdict = sqlbridge.Verdict

const (
	sound    = sqlbridge.Sound
	doubtful = sqlbridge.Doubtful
	unfit    = sqlbridge.Unfit
	dead     = sqlbridge.Dead
)

// Conn returns the connection. Do not use it after the lease has ended.
func (l Lease[C]) Conn() (conn C) {
	if l.loan != nil {
		conn = l.loan.conn
	}
	return conn
}

// Context ends if the manager takes the connection back. Its [context.Cause]
// then matches [ErrHoldTimeout] or [ErrPoolClosed]. It means nothing once the
// lease has ended.
func (l Lease[C]) Context() context.Context {
	if l.loan == nil {
		return context.Background()
	}
	return l.loan.ctx
}

// Release gives the connection back for reuse.
func (l Lease[C]) Release() { l.end(sound) }

// Discard has the connection closed.
func (l Lease[C]) Discard() { l.end(unfit) }

func (l Lease[C]) end(v verdict) {
	if l.loan != nil {
		l.loan.Return(l.ticket, v)
	}
}

// Return ends the lease that ticket stands for, unless it has ended.
func (l *loan[C]) Return(ticket uint64, v verdict) {
	if l.ticket.CompareAndSwap(ticket, ticket+1) {
		l.send(v)
	}
}

// Acquire borrows a connection for key, waiting for one if need be. ctx bounds
// the wait, not the lease.
func (m *ConnectionManager[K, C]) Acquire(ctx context.Context, key K) (Lease[C], error) {
	if err := cmp.Or(ctx.Err(), checkKey(key)); err != nil {
		return Lease[C]{}, err
	}
	w := m.newWaiter(ctx, key)
	if !m.inbox.send(acquireRequest[K, C]{w}) {
		return Lease[C]{}, errorFor(key, ErrPoolClosed)
	}

	if done := ctx.Done(); done == nil {
		<-w.ready
	} else {
		select {
		case <-w.ready:
		case <-done:
			return Lease[C]{}, m.leave(ctx, w)
		}
	}

	lease := w.lease
	if lease.loan == nil {
		return lease, explain(key, w.refusal, nil)
	}
	var noKey K
	w.key, w.caller, w.lease = noKey, caller{}, Lease[C]{}
	m.waiters.Put(w)
	return lease, nil
}

// checkKey refuses a key that a map could never find again. One that cannot be
// compared panics here, on its caller's goroutine rather than the manager's.
func checkKey[K comparable](key K) error {
	if same := key; same != key {
		return errors.New("connectionpool: the key is not equal to itself")
	}
	return nil
}

func (m *ConnectionManager[K, C]) newWaiter(ctx context.Context, key K) *waiter[K, C] {
	w, ok := m.waiters.Get().(*waiter[K, C])
	if !ok {
		w = &waiter[K, C]{ready: make(chan struct{}, 1)}
		w.link.Item = w
	}
	w.key = key
	w.caller = caller{ctx: ctx, muted: !debugEnabled(ctx, m.cfg.Logger)}
	if m.cfg.LeakWarning != forever {
		stack := make([]uintptr, 48)
		w.caller.stack = stack[:runtime.Callers(2, stack)]
	}
	return w
}

// leave withdraws w, whose context has ended. w is not reused, since the
// manager may answer it before it has seen this request.
func (m *ConnectionManager[K, C]) leave(ctx context.Context, w *waiter[K, C]) error {
	if m.inbox.send(leaveRequest[K, C]{w}) {
		<-w.ready
		if w.lease.loan == nil {
			return explain(w.key, w.refusal, ctx.Err())
		}
		w.lease.Release()
	}
	return errorFor(w.key, ctx.Err())
}

// WithConnection runs fn with a connection for key, and returns fn's error.
// The connection is closed if fn panics or exits its goroutine, or returns an
// error under Config.DiscardOnError. If fn fails after the manager has taken
// the connection back, the error matches the reason for that too.
func (m *ConnectionManager[K, C]) WithConnection(ctx context.Context, key K, fn func(C) error) error {
	if fn == nil {
		return errNilFunc
	}
	lease, err := m.Acquire(ctx, key)
	if err != nil {
		return err
	}
	defer lease.Discard()

	err = fn(lease.Conn())
	if cause := context.Cause(lease.Context()); err != nil && cause != nil {
		return errors.Join(cause, err)
	}
	if err == nil || !m.cfg.DiscardOnError {
		lease.Release()
	}
	return err
}
