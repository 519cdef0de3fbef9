package connectionpool

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// A Lease is the use of one connection, until Release or Discard. After either,
// both do nothing, whoever has the connection by then. So it is safe to defer
// Release, and to copy a Lease. The zero Lease holds no connection.
type Lease[C io.Closer] struct {
	state  *leaseState
	ticket uint64
}

// A leaseState is the part of a slot that its borrowers touch. It is allocated apart,
// so that they and the manager do not contend for a cache line.
type leaseState struct {
	conn   io.Closer
	ctx    context.Context
	ticket atomic.Uint64 // advances when a lease ends, which voids its copies
	inbox  *inbox
	slot   *slot // only to name it to the manager
}

// Conn returns the connection. Do not use it after the lease has ended.
func (l Lease[C]) Conn() (conn C) {
	if l.state != nil {
		conn = l.state.conn.(C)
	}
	return conn
}

// Context ends if the manager takes the connection back. Its [context.Cause]
// then matches [ErrHoldTimeout] or [ErrPoolClosed]. It means nothing once the
// lease has ended.
func (l Lease[C]) Context() context.Context {
	if l.state == nil {
		return context.Background()
	}
	return l.state.ctx
}

// Release gives the connection back for reuse.
func (l Lease[C]) Release() { l.end(backend.Sound) }

// Discard has the connection closed.
func (l Lease[C]) Discard() { l.end(backend.Unfit) }

func (l Lease[C]) end(v backend.Verdict) {
	if l.state != nil {
		l.state.Return(l.ticket, v, nil)
	}
}

// Return ends the lease that ticket stands for, unless it has ended.
func (l *leaseState) Return(ticket uint64, v backend.Verdict, cause error) {
	switch {
	case !l.ticket.CompareAndSwap(ticket, ticket+1):
	case v == backend.Sound:
		l.inbox.send(releaseRequest{l.slot})
	case v == backend.Untidy:
		l.inbox.send(untidyRequest{l.slot})
	case v == backend.NeedsCleaning, v == backend.Recovering:
		l.inbox.send(cleanRequest{l.slot})
	default:
		l.inbox.send(rejectRequest{l.slot, ending{verdict: v, cause: cause, hookFailed: errors.Is(cause, backend.ErrHook)}})
	}
}

// CountReadAhead implements [sqlbridge.Lender].
func (l *leaseState) CountReadAhead() { l.inbox.send(readAheadRequest{l.slot}) }

// A call is a waiter on its way to its tenant.
type call[K comparable] struct {
	index   tenantIndex[K]
	address address[K]
	waiter  waiter
}

// Acquire borrows a connection for key, waiting for one if need be. ctx bounds
// the wait, not the lease.
func (cm *ConnectionManager[K, C]) Acquire(ctx context.Context, key K) (Lease[C], error) {
	return cm.acquireFrom(ctx, key, frames.Capture(1))
}

func (cm *ConnectionManager[K, C]) acquireFrom(ctx context.Context, key K, stack *frames.Stack) (Lease[C], error) {
	var timeoutAt alarm.Instant
	lease, err := cm.acquire(addressOf(key), caller{ctx: ctx, stack: stack, waitOnly: true}, &timeoutAt)
	return lease, sqlbridge.NotSent(err)
}

// addressOf returns the address of a key that has no share and no location.
func addressOf[K comparable](key K) *address[K] {
	return &address[K]{tenantName: tenantName[K]{key: key}}
}

// acquire may return errAskAgain, but only to a ConnectionPool. It then sets timeoutAt, which
// is 0 at first, so that Config.AcquireTimeout covers all of the caller's attempts.
func (cm *ConnectionManager[K, C]) acquire(to *address[K], who caller, timeoutAt *alarm.Instant) (Lease[C], error) {
	ctx := who.ctx
	if err := cmp.Or(ctx.Err(), checkKey(to.key)); err != nil {
		return Lease[C]{}, err
	}
	c := cm.newCall(to, who)
	w := &c.waiter
	w.timeoutAt = *timeoutAt
	if !cm.inbox.send(acquireRequest[K]{c}) {
		return Lease[C]{}, errorFor(to.key, ErrPoolClosed)
	}

	if done := ctx.Done(); done == nil {
		<-w.ready
	} else {
		select {
		case <-w.ready:
		case <-done:
			return Lease[C]{}, cm.leave(ctx, c)
		}
	}

	lease := Lease[C]{w.lease, w.ticket}
	if lease.state == nil && w.askAgain {
		*timeoutAt = w.timeoutAt
		return lease, errAskAgain
	}
	if lease.state == nil {
		return lease, w.refusal.explain(to.key, nil)
	}
	c.address, w.caller, w.lease = address[K]{}, caller{}, nil
	cm.calls.Put(c)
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

func (cm *ConnectionManager[K, C]) newCall(to *address[K], who caller) *call[K] {
	c, ok := cm.calls.Get().(*call[K])
	if !ok {
		c = &call[K]{index: cm.tenants, waiter: waiter{ready: make(chan struct{}, 1)}}
		c.waiter.link.Item = &c.waiter
	}
	who.purpose, who.deadline, who.noDebugLogs = to.purpose, forever, !debugEnabled(who.ctx, cm.cfg.Logger)
	if deadline, ok := who.ctx.Deadline(); ok {
		who.deadline = cm.clock.At(deadline)
	}
	if cm.cfg.LeakWarning != forever {
		who.stack = frames.Capture(frames.Deepest)
	}
	c.address, c.waiter.caller = *to, who
	return c
}

// leave withdraws c, whose context has ended. c is not reused, since the
// manager may answer it before it has seen this request.
func (cm *ConnectionManager[K, C]) leave(ctx context.Context, c *call[K]) error {
	if w := &c.waiter; cm.inbox.send(leaveRequest{w}) {
		<-w.ready
		if w.lease != nil {
			w.lease.Return(w.ticket, backend.Sound, nil)
		} else if !w.askAgain {
			return w.refusal.explain(c.address.key, ctx.Err())
		}
	}
	return errorFor(c.address.key, ctx.Err())
}

// WithConnection runs fn with a connection for key, and returns fn's error.
// The connection is closed if fn panics or exits its goroutine, or returns an
// error under Config.DiscardOnError. If fn fails after the manager has taken
// the connection back, the error matches the reason for that too.
func (cm *ConnectionManager[K, C]) WithConnection(ctx context.Context, key K, fn func(C) error) error {
	if fn == nil {
		return errNilFunc
	}
	lease, err := cm.acquireFrom(ctx, key, frames.Capture(1))
	if err != nil {
		return err
	}
	defer lease.Discard()

	err = sqlbridge.MaybeSent(fn(lease.Conn()))
	if cause := context.Cause(lease.Context()); err != nil && cause != nil {
		return errors.Join(cause, err)
	}
	if err == nil || !cm.cfg.DiscardOnError {
		lease.Release()
	}
	return err
}
