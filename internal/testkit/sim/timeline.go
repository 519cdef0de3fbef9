package sim

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing/synctest"
	"time"
)

// An actor is a call, a loop that makes calls, or a connection. They are numbered as they appear.
type actor uint64

// A timeline makes a world's events happen one at a time, and lets the pool come to rest after
// each. Those of one instant go in the order of their actors. With a timer for each they would
// race, and a scenario could pass and fail with the same seed.
type timeline struct {
	actors atomic.Uint64
	added  chan struct{} // signals a new event
	atRest func()        // is called before each event

	mu     sync.Mutex
	events []*event // last first
}

type event struct {
	at     time.Time
	by     actor
	happen func()
}

func newTimeline() *timeline { return &timeline{added: make(chan struct{}, 1), atRest: func() {}} }

func (tl *timeline) newActor() actor { return actor(tl.actors.Add(1)) }

// after has happen called in d from now, unless cancel is called first.
func (tl *timeline) after(d time.Duration, by actor, happen func()) (cancel func()) {
	e := &event{at: time.Now().Add(max(d, 0)), by: by, happen: happen}
	tl.mu.Lock()
	defer tl.mu.Unlock()
	i, _ := slices.BinarySearchFunc(tl.events, e, func(a, b *event) int { return cmp.Or(b.at.Compare(a.at), cmp.Compare(b.by, a.by)) })
	tl.events = slices.Insert(tl.events, i, e)
	select {
	case tl.added <- struct{}{}:
	default:
	}
	return func() {
		tl.mu.Lock()
		defer tl.mu.Unlock()
		tl.events = slices.DeleteFunc(tl.events, func(other *event) bool { return other == e })
	}
}

func (tl *timeline) sleep(ctx context.Context, d time.Duration, by actor) error {
	woken := make(chan struct{})
	cancel := tl.after(d, by, func() { close(woken) })
	select {
	case <-woken:
		return nil
	case <-ctx.Done():
		cancel()
		return ctx.Err()
	}
}

// runUntil makes the events happen that are due by end. Only one goroutine may call it.
func (tl *timeline) runUntil(end time.Time) {
	for {
		synctest.Wait()
		tl.atRest()
		e, next := tl.takeDue(end)
		switch {
		case e != nil:
			e.happen()
		case next.After(time.Now()):
			tl.waitUntil(next)
		default:
			return
		}
	}
}

// takeDue removes and returns the first event if it is due. Otherwise it says when to look again, by end at the latest.
func (tl *timeline) takeDue(end time.Time) (due *event, next time.Time) {
	tl.mu.Lock()
	defer tl.mu.Unlock()
	select {
	case <-tl.added:
	default:
	}
	last := len(tl.events) - 1
	if last < 0 || tl.events[last].at.After(end) {
		return nil, end
	}
	first := tl.events[last]
	if first.at.After(time.Now()) {
		return nil, first.at
	}
	tl.events = tl.events[:last]
	return first, time.Time{}
}

// waitUntil returns early if one of the pool's own timers leads to a new event.
func (tl *timeline) waitUntil(next time.Time) {
	timer := time.NewTimer(time.Until(next))
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-tl.added:
	}
}
