// Package events hands events to a user's handler on a goroutine of its own,
// where it can be slow or panic without the sender noticing.
package events

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

// flushTime is how long a sink has to catch up, once it is stopped.
const flushTime = time.Second

// A Sink has one sender, which starts and stops it.
type Sink[E any] struct {
	handle  func(E)
	events  chan E
	abandon atomic.Bool
	done    chan struct{}
}

// NewSink returns a sink that has not been started. It may fall behind by buffer events.
func NewSink[E any](buffer int, handle func(E)) *Sink[E] {
	return &Sink[E]{handle: handle, events: make(chan E, buffer), done: make(chan struct{})}
}

// Start starts the sink's goroutine.
func (s *Sink[E]) Start() {
	go func() {
		defer close(s.done)
		for e := range s.events {
			if s.abandon.Load() {
				return
			}
			s.deliver(e)
		}
	}()
}

func (s *Sink[E]) deliver(e E) {
	defer func() { _ = recover() }() // there is nowhere left to report it
	s.handle(e)
}

// Send never waits. It reports whether there was room for e.
func (s *Sink[E]) Send(e E) bool {
	select {
	case s.events <- e:
		return true
	default:
		return false
	}
}

// Stop says that nothing more will be sent.
func (s *Sink[E]) Stop() { close(s.events) }

// Flush waits for sinks that are stopped to end.
func Flush[E any](ctx context.Context, sinks ...*Sink[E]) error {
	hurry := time.AfterFunc(flushTime, func() {
		for _, s := range sinks {
			s.abandon.Store(true)
		}
	})
	defer hurry.Stop()
	for _, s := range sinks {
		select {
		case <-s.done:
		case <-ctx.Done():
			return errors.New("connectionpool: a log handler or an observer is stuck")
		}
	}
	return nil
}
