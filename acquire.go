package connectionpool

import (
	"cmp"
	"context"
	"errors"
	"runtime"
)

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
