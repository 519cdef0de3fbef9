package connectionpool

import (
	"context"
	"io"

	"github.com/connectionpool/connectionpool/internal/list"
)

// A caller is what the manager keeps of a call, for dials and for events.
type caller struct {
	ctx   context.Context
	muted bool      // the logger does not want its debug records
	stack []uintptr // only under Config.LeakWarning
}

// A waiter is one call to Acquire. The manager owns it from the request until
// it signals ready, which it does exactly once.
type waiter[K comparable, C io.Closer] struct {
	ready  chan struct{}
	key    K
	caller caller
	lease  Lease[C] // the answer, unless it is zero

	// Past here the caller seldom reads and never writes, which keeps it in the manager's cache.
	refusal refusal
	tenant  *tenant[K, C]
	since   instant
	link    list.Link[waiter[K, C]]
}

func (w *waiter[K, C]) grant(c *slot[K, C]) {
	w.lease = Lease[C]{loan: c.loan, ticket: c.loans}
	w.ready <- struct{}{}
}

func (s *scheduler[K, C]) enqueue(t *tenant[K, C], w *waiter[K, C]) {
	if t.pending == 0 {
		s.queueFormed(t)
	}
	w.tenant, w.since = t, s.now
	t.queue.PushBack(&w.link)
	t.pending++
	s.pending++
	s.queues.update(t)
	s.touch(t)
}

// dequeue removes w. The time from waitedUntil on was a dial's or a check's,
// and is not the queue's.
func (s *scheduler[K, C]) dequeue(w *waiter[K, C], waitedUntil instant) {
	t := w.tenant
	w.link.Remove()
	w.tenant = nil
	for _, n := range s.tallies(t) {
		n.pending--
		if waitedUntil > w.since {
			n.waits++
			n.queueTime += waitedUntil - w.since
		}
	}
	if t.pending == 0 {
		t.backlog.empty(s.now, s.pace.unit())
	}
	s.queues.update(t)
	s.touch(t)
}

func (s *scheduler[K, C]) refuse(w *waiter[K, C], reason refusalReason) {
	t := w.tenant
	waitedUntil := s.now
	if reason == refusedDial {
		waitedUntil = t.backoff.dialedAt
	}
	s.dequeue(w, waitedUntil)
	for _, n := range s.tallies(t) {
		n.refused[reason]++
	}
	w.refusal = refusal{reason, t.backoff.err, s.in[inUse], s.pending, s.cfg.MaxConnections}
	s.emit(event[K]{kind: eventRefuse, key: t.key, caller: w.caller, took: s.now - w.since, refusal: w.refusal})
	w.ready <- struct{}{}
}

func (s *scheduler[K, C]) refuseQueue(t *tenant[K, C], reason refusalReason) {
	for t.pending > 0 {
		s.refuse(t.queue.Front(), reason)
	}
}

func (s *scheduler[K, C]) refuseEveryone(reason refusalReason) {
	for s.pending > 0 {
		s.refuseQueue(s.queues.longest(), reason)
	}
}

// leave handles a caller whose context has ended. If it has been answered
// meanwhile, it gives the connection back itself.
func (s *scheduler[K, C]) leave(w *waiter[K, C]) {
	if w.link.Linked() {
		s.refuse(w, refusedCanceled)
	}
}

// nextCaller returns the first caller for whom no connection is coming.
func (t *tenant[K, C]) nextCaller() caller {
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
type queueLengths[K comparable, C io.Closer] struct {
	byLength []*list.List[tenant[K, C]] // indexed by length - 1
	top      int                        // the longest length
}

// keptLengths is how many of those lists outlast the flood that made them.
const keptLengths = 1024

// update follows a change by one in the length of t's queue.
func (q *queueLengths[K, C]) update(t *tenant[K, C]) {
	if t.pending > len(q.byLength) {
		q.byLength = append(q.byLength, new(list.List[tenant[K, C]]))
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
func (q *queueLengths[K, C]) longest() *tenant[K, C] { return q.byLength[q.top-1].Back() }
