package connectionpool

import (
	"context"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/list"
)

// A caller is what the manager keeps of a call, for dials and for events.
type caller struct {
	ctx      context.Context
	deadline alarm.Instant
	stack    []uintptr // only if somebody may ask for it
	muted    bool      // the logger does not want its debug records
	exempt   bool      // from MaxHoldTime
}

// A waiter is one call to Acquire. The manager owns it from the request until
// it signals ready, which it does exactly once.
type waiter struct {
	ready  chan struct{}
	caller caller
	loan   *loan // the answer, unless it is nil
	ticket uint64

	// Past here the caller seldom reads and never writes, which keeps it in the manager's cache.
	tenant  *tenant
	since   alarm.Instant
	link    list.Link[waiter]
	refusal refusal
}

// acquire serves w at once, or queues it, or refuses it.
func (t *tenant) acquire(w *waiter) {
	s := t.core
	t.enqueue(w)
	t.lendIdle()
	switch {
	case !w.link.Linked():
	case s.stopping:
		w.refuse(refusedClosed)
	case t.suspended:
		w.refuse(refusedSuspended)
	case s.cfg.FailFast && s.in[inUse]+s.in[dialing] >= s.policy.Cap && t.pending > t.in[dialing]:
		w.refuse(refusedExhausted)
	default:
		if s.audience.present() {
			s.emit(event{kind: eventQueue, key: t.key, caller: w.caller})
		}
		if s.pending > s.cfg.MaxPending {
			s.queues.longest().queue.Back().refuse(refusedExhausted)
		}
	}
}

func (t *tenant) enqueue(w *waiter) {
	now := t.core.clock.Now()
	if t.pending == 0 {
		t.gauge.Formed(now)
	}
	if t.next == nil {
		t.next = w
	}
	w.tenant, w.since = t, now
	t.queue.PushBack(&w.link)
	for _, n := range t.tallies {
		n.pending++
	}
	t.core.queues.update(t)
	t.touch()
}

// pick returns the caller to serve. That is the first, unless it has spent most
// of its time and has less left than two usual loans: its statement would be cut
// short, which wastes the work and often the connection. If all are that late,
// the last has the best chance.
func (t *tenant) pick() *waiter {
	now := t.core.clock.Now()
	for ; t.next != nil; t.next = t.next.link.Next() {
		if w := t.next; w.caller.deadline-now >= min(2*t.account.Hold(), now-w.since) {
			return w
		}
	}
	return t.queue.Back()
}

// dequeue removes w. The time from waitedUntil on was a dial's or a check's,
// and is not the queue's.
func (w *waiter) dequeue(waitedUntil alarm.Instant) {
	t := w.tenant
	if t.next == w {
		t.next = w.link.Next()
	}
	w.link.Remove()
	w.tenant = nil
	t.core.allWaits.Add(t.core.clock.Now() - w.since)
	for _, n := range t.tallies {
		n.pending--
		if waitedUntil > w.since {
			n.waits++
			n.queueTime += waitedUntil - w.since
		}
	}
	if t.pending == 0 {
		t.gauge.Emptied(t.core.clock.Now())
	}
	t.core.queues.update(t)
	t.touch()
}

func (w *waiter) refuse(reason refusalReason) {
	t := w.tenant
	s, waitedUntil := t.core, t.core.clock.Now()
	if reason == refusedDial {
		waitedUntil = t.trouble.triedAt
	} else if reason != refusedClosed && reason != refusedSuspended {
		t.warnIfShutOut()
	}
	w.refusal = t.refusal(reason)
	w.dequeue(waitedUntil)
	for _, n := range t.tallies {
		n.refused[reason]++
	}
	s.emit(event{kind: eventRefuse, key: t.key, caller: w.caller, took: s.clock.Now() - w.since, refusal: w.refusal})
	w.ready <- struct{}{}
}

// leave handles a caller whose context has ended. If it has been answered
// meanwhile, it gives the connection back itself.
func (w *waiter) leave() {
	if !w.link.Linked() {
		return
	}
	if s := w.tenant.core; s.clock.Now() >= w.caller.deadline {
		s.allWaits.Deadlines++
	}
	w.refuse(refusedCanceled)
}

func (t *tenant) refuseQueue(reason refusalReason) {
	for t.pending > 0 {
		t.queue.Front().refuse(reason)
	}
}

func (s *core) refuseEveryone(reason refusalReason) {
	for s.pending > 0 {
		s.queues.longest().refuseQueue(reason)
	}
}

// shed refuses the callers of t who should wait no longer.
func (t *tenant) shed() {
	s := t.core
	if s.cfg.FailFast {
		// They were admitted while slots were free, but others got those.
		if s.in[inUse] >= s.policy.Cap {
			s.refuseEveryone(refusedExhausted)
		} else if t.in[inUse] >= s.cfg.MaxPerDetails || t.party().in[inUse] >= t.partyMax() ||
			t.in[inUse] > 0 && t.coming() == 0 && s.in[inUse] >= s.policy.Cap-s.cfg.Reserve {
			t.refuseQueue(refusedExhausted)
		}
	}
	for t.pending > 0 {
		switch w := t.queue.Front(); {
		case t.failsAtOnce():
			w.refuse(refusedDial)
		case t.reached(w.since + s.cfg.AcquireTimeout):
			w.refuse(refusedTimeout)
		case t.reached(t.gauge.Watch(w.since, s.clock.Now())):
			w.refuse(refusedOverloaded)
		default:
			if t.open == 0 && s.cfg.Logger != nil && t.reached(w.since+shutOutAfter) {
				t.warnIfShutOut()
			}
			return
		}
	}
}

// nextCaller returns the first caller for whom no connection is coming.
func (t *tenant) nextCaller() caller {
	skip := t.coming()
	for w := range t.queue.All {
		if skip == 0 {
			return w.caller
		}
		skip--
	}
	return caller{ctx: context.Background()}
}

// queueLengths finds the longest queue in constant time, by keeping tenants in
// one list for each length.
type queueLengths struct {
	byLength []*list.List[tenant] // indexed by length - 1
	top      int                  // the longest length
}

// keptLengths is how many of those lists outlast the flood that made them.
const keptLengths = 1024

// update follows a change by one in the length of t's queue.
func (q *queueLengths) update(t *tenant) {
	if t.pending > len(q.byLength) {
		q.byLength = append(q.byLength, new(list.List[tenant]))
	}
	if t.pending == 0 {
		t.lengthLink.Remove()
	} else {
		q.byLength[t.pending-1].PushBack(&t.lengthLink)
	}

	q.top = max(q.top, t.pending)
	if q.byLength[q.top-1].Len() == 0 {
		q.top--
	}
	if q.top == 0 && len(q.byLength) > keptLengths {
		q.byLength = nil
	}
}

// longest returns the tenant with the longest queue; of equals, the latest to reach it.
func (q *queueLengths) longest() *tenant { return q.byLength[q.top-1].Back() }
