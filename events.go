package connectionpool

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"
)

type eventKind uint8

const (
	eventQueue eventKind = iota
	eventLend
	eventReturn
	eventRefuse
	eventDial
	eventEvict
	eventClose
	eventCloseFailed
	eventLeak
)

// An event is something that the manager did or learned, on its way to a sink.
type event[K comparable] struct {
	kind    eventKind
	key     K
	conn    uint64 // 0 if it is about no connection
	caller  caller
	at      time.Time
	took    time.Duration // up to at
	err     error
	reason  closeReason // of an eventClose
	refusal refusal     // of an eventRefuse
}

// routine reports whether e is one of those that every call causes.
func (e *event[K]) routine() bool { return e.kind <= eventRefuse }

const (
	sinkBuffer = 4096        // events that a sink may fall behind by
	flushTime  = time.Second // for a sink to catch up in, when it is stopped
)

// A sink runs a user's handler on a goroutine of its own, where it can be slow
// or panic without the manager noticing.
type sink[K comparable] struct {
	handle  func(event[K])
	isLog   bool
	events  chan event[K]
	abandon atomic.Bool
	done    chan struct{}
}

func newSink[K comparable](handle func(event[K])) *sink[K] {
	return &sink[K]{handle: handle, events: make(chan event[K], sinkBuffer), done: make(chan struct{})}
}

func (k *sink[K]) run() {
	defer close(k.done)
	for e := range k.events {
		if k.abandon.Load() {
			return
		}
		k.deliver(e)
	}
}

func (k *sink[K]) deliver(e event[K]) {
	defer func() { _ = recover() }() // there is nowhere left to report it
	if e.caller.ctx == nil {
		e.caller.ctx = context.Background()
	}
	if e.kind == eventRefuse {
		e.err = explain(e.key, e.refusal, e.caller.ctx.Err())
	}
	k.handle(e)
}

// flush waits for sinks that get no more events to end.
func flush[K comparable](ctx context.Context, sinks ...*sink[K]) error {
	hurry := time.AfterFunc(flushTime, func() {
		for _, k := range sinks {
			k.abandon.Store(true)
		}
	})
	defer hurry.Stop()
	for _, k := range sinks {
		select {
		case <-k.done:
		case <-ctx.Done():
			return errors.New("connectionpool: a log handler or an observer is stuck")
		}
	}
	return nil
}

func (s *scheduler[K, C]) addSink(k *sink[K]) {
	s.sinks = append(s.sinks, k)
	go k.run()
}

func (s *scheduler[K, C]) removeSink(k *sink[K]) {
	if i := slices.Index(s.sinks, k); i >= 0 {
		s.sinks = slices.Delete(s.sinks, i, i+1)
		close(k.events)
	}
}

func (s *scheduler[K, C]) emitFor(c *slot[K, C], kind eventKind, took time.Duration, err error) {
	if len(s.sinks) > 0 {
		s.emit(event[K]{kind: kind, key: c.tenant.key, conn: c.id, caller: c.caller, took: took, err: err})
	}
}

func (s *scheduler[K, C]) emit(e event[K]) {
	for _, k := range s.sinks {
		if k.isLog && e.caller.muted && e.routine() {
			continue
		}
		e.at = time.Now()
		select {
		case k.events <- e:
		default:
			s.dropped++
		}
	}
}
