package connectionpool

import (
	"context"
	"time"
)

// An Event is a stretch of time that a call to the pool caused, now ended.
type Event struct {
	Kind           EventKind
	User, Database string
	Start          time.Time
	Duration       time.Duration
	Err            error // nil if it ended well
}

// EventKind says what an [Event] measures. More kinds may be added.
type EventKind int

// The kinds of [Event].
const (
	// EventWait runs from asking for a connection to getting it or an error.
	// Its Duration is 0 if one was idle.
	EventWait EventKind = iota + 1
	// EventDial is one dial.
	EventDial
	// EventUse runs from getting a connection to giving it back or losing it.
	EventUse
)

var eventKinds = map[eventKind]EventKind{
	eventLend:   EventWait,
	eventRefuse: EventWait,
	eventDial:   EventDial,
	eventReturn: EventUse,
}

// Observe has fn called with every [Event] until stop is called or the pool is
// closed. It is the hook for histograms and traces, as package otelpool uses it.
//
// fn runs on a goroutine of its own, a little after the fact, so it cannot slow
// the pool; if it falls far behind, events are dropped and counted in [Stats].
// ctx has the values of the call that caused the event, and may have ended.
// stop gives fn a moment to catch up, and must not be called from fn.
func (p *ConnectionPool) Observe(fn func(ctx context.Context, e Event)) (stop func()) {
	k := newSink(func(e event[Details]) {
		if kind, ok := eventKinds[e.kind]; ok {
			fn(e.caller.ctx, Event{kind, e.key.Auth.User, e.key.Database, e.at.Add(-e.took), e.took, e.err})
		}
	})
	inbox := p.manager.inbox
	inbox.send(observeRequest[Details, *pooledConn]{k})
	return func() {
		if inbox.send(unobserveRequest[Details, *pooledConn]{k}) {
			ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
			defer cancel()
			_ = flush(ctx, k)
		}
	}
}
