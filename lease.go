package connectionpool

import (
	"context"
	"io"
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
