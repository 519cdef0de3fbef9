package connectionpool

import (
	"context"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/list"
)

// A caller is what the manager keeps of a call, for dials and for events.
type caller struct {
	ctx         context.Context
	deadline    alarm.Instant
	waitOnly    bool          // the deadline bounds only the wait, and not the loan
	stack       *frames.Stack // nil if the pool itself has caused a dial
	noDebugLogs bool          // the logger does not want its debug records
	purpose     backend.Purpose
}

// A waiter is one call to Acquire. The manager owns it from the request until it signals
// ready, which it does exactly once. The answer is then a loan, or askAgain, or else a refusal.
type waiter struct {
	ready  chan struct{}
	caller caller
	lease  *leaseState
	ticket uint64

	// The caller seldom reads the fields below and never writes them, so they stay in the manager's CPU cache.
	tenant    *tenant
	since     alarm.Instant
	link      list.Link[waiter]
	refusal   refusal
	askAgain  bool
	timeoutAt alarm.Instant // when Config.AcquireTimeout runs out; 0 until it first joins a queue
	timeout   alarm.Alarm   // rings then, if it has waited in another queue before
}

// loanDeadline returns when the caller's loan would be cut short.
func (c *caller) loanDeadline() alarm.Instant {
	if c.waitOnly {
		return forever
	}
	return c.deadline
}

// acquire serves w at once, or queues it, or refuses it.
func (t *tenant) acquire(w *waiter) {
	m := t.manager
	t.noteCall(w.caller.purpose)
	t.enqueue(w)
	t.lendIdle()
	switch {
	case !w.link.Linked():
	case m.stopping:
		w.refuse(refusal{reason: refusedClosed})
	case t.suspended:
		w.refuse(refusal{reason: refusedSuspended})
	case m.cfg.FailFast && !t.paused && m.counts.In(fair.InUse)+m.counts.In(fair.Dialing) >= m.policy.Usable() && t.pending() > t.account.In(fair.Dialing):
		w.refuse(allInUse)
	default:
		if m.sinks.want(eventQueue) {
			m.emit(event{kind: eventQueue, tenant: t.name, caller: w.caller})
		}
		if m.pending > m.cfg.MaxPending {
			longest := m.queues.longest()
			longest.tellPolicy()
			longest.queue.Back().refuse(refusal{reason: refusedExhausted, cause: longest.whyWaiting(), maxPending: m.cfg.MaxPending})
		}
	}
}

func (t *tenant) enqueue(w *waiter) {
	m := t.manager
	if t.pending() == 0 {
		t.overload.Formed(m.now())
	}
	if t.firstFit == nil {
		t.firstFit = w
	}
	w.tenant, w.since = t, m.now()
	if w.timeoutAt == 0 {
		w.timeoutAt = m.now() + m.cfg.AcquireTimeout
	} else { // the tenant watches only its first caller's timeout, and this caller's may come sooner
		w.timeout.Ring = func() { w.refuse(t.endOfWait(refusedTimeout)) }
		m.clock.Set(&w.timeout, w.timeoutAt)
	}
	t.queue.PushBack(&w.link)
	m.pending++
	m.queues.update(t)
	m.policy.Asked(&t.account)
	t.markChanged()
}

// loansToFinish is how many of its tenant's usual loans a late caller must have time left for.
// Loans vary, so one would not be enough.
const loansToFinish = 2

// nextToServe returns the caller to serve. Callers ahead of that one are passed over from then on. It is the first caller,
// unless that one has spent most of its time and has too little left. Its statement would then
// be cut short, which wastes the work and often the connection. If all are that late, the last
// has the best chance.
func (t *tenant) nextToServe() *waiter {
	now := t.manager.now()
	for t.firstFit != nil {
		w := t.firstFit
		if w.caller.loanDeadline()-now >= min(loansToFinish*t.account.UsualLoan(), now-w.since) {
			return w
		}
		t.firstFit = w.link.Next()
	}
	return t.queue.Back()
}

// dequeue removes w from its queue. The time from queuedUntil on does not count as time in the queue.
func (w *waiter) dequeue(queuedUntil alarm.Instant) {
	t := w.tenant
	m := t.manager
	if t.firstFit == w {
		t.firstFit = w.link.Next()
	}
	w.link.Remove()
	m.clock.Clear(&w.timeout)
	w.tenant, w.timeout.Ring = nil, nil
	m.pending--
	m.waitTimes.Add(m.now() - w.since)
	if queuedUntil > w.since {
		t.counters.add(waits, 1)
		t.counters.add(queueTime, int64(queuedUntil-w.since))
	}
	if t.pending() == 0 {
		t.overload.Emptied(m.now())
	}
	m.queues.update(t)
	t.markChanged()
}

// allInUse is the refusal of Config.FailFast when there is nothing to wait for.
var allInUse = refusal{reason: refusedExhausted, cause: waitCause{reason: fair.AllInUse}}

// endOfWait returns the refusal of a caller of t who has waited for long enough.
func (t *tenant) endOfWait(reason refusalReason) refusal {
	return refusal{reason: reason, cause: t.whyWaiting()}
}

// refuse answers w with r, to which it adds how the pool stands.
func (w *waiter) refuse(r refusal) {
	t := w.tenant
	m := t.manager
	queuedUntil := m.now()
	if r.reason == refusedDial {
		queuedUntil = t.failures.triedAt
	} else if r.cause.reason == fair.AllInUse {
		t.warnIfShutOut()
	}
	r.holders = t.stallReport(r.cause.reason)
	w.dequeue(queuedUntil)
	r.dialErr, r.inUse, r.pending, r.max = t.failures.last.err, m.counts.In(fair.InUse), m.pending, m.policy.Cap()
	r.listeners = m.listeners
	w.refusal = r
	m.results.refused = m.results.refused || r.reason == refusedExhausted

	t.counters.add(refusals+counter(r.reason), 1)
	pastDeadline := r.reason == refusedCanceled && m.now() >= w.caller.deadline
	if pastDeadline {
		m.waitTimes.Deadlines++
	}
	if (pastDeadline || r.reason == refusedTimeout) && !t.paused {
		t.counters.add(starved, 1)
	}
	m.emit(event{kind: eventRefuse, tenant: t.name, caller: w.caller, took: m.now() - w.since, refusal: r})
	w.ready <- struct{}{}
}

// sendBack takes w out of its queue, and has it work out its address anew.
func (w *waiter) sendBack() {
	w.dequeue(w.tenant.manager.now())
	w.answerAskAgain()
}

func (w *waiter) answerAskAgain() {
	w.askAgain = true
	w.ready <- struct{}{}
}

// leave handles a caller whose context has ended. If it has been given a connection
// meanwhile, it gives that back itself.
func (w *waiter) leave() {
	if w.link.Linked() {
		w.refuse(w.tenant.endOfWait(refusedCanceled))
	}
}

func (t *tenant) refuseQueue(r refusal) {
	for t.pending() > 0 {
		t.queue.Front().refuse(r)
	}
}

// refuseOverdue refuses the callers of t who should wait no longer, and has t reviewed when the next will be one.
func (t *tenant) refuseOverdue() {
	m := t.manager
	for t.pending() > 0 {
		w := t.queue.Front()
		timeoutAt, shedAt := w.timeoutAt, forever
		if !t.paused {
			shedAt = t.overload.Observe(w.since, m.now())
		}
		switch {
		case t.failsAtOnce():
			w.refuse(refusal{reason: refusedDial})
		case timeoutAt <= m.now():
			w.refuse(t.endOfWait(refusedTimeout))
		case shedAt <= m.now():
			w.refuse(t.endOfWait(refusedOverloaded))
		default:
			t.reviewBy(min(timeoutAt, shedAt))
			if !t.paused {
				t.watchForShutOut(w)
				t.watchForStall(w)
			}
			return
		}
	}
}

// failFast refuses callers who were admitted while slots were free or idle, if they cannot have those.
func (t *tenant) failFast() {
	m := t.manager
	switch {
	case m.counts.In(fair.InUse) >= m.policy.Usable():
		for _, tenants := range m.queues.byLength[:m.queues.top] {
			for other := range tenants.All {
				if !other.paused {
					other.refuseQueue(allInUse)
				}
			}
		}
	case t.pending() == 0:
	case m.policy.LimitInUse(&t.account):
		t.refuseQueue(t.endOfWait(refusedExhausted))
	default:
		t.refuseUnserved()
	}
}

// refuseUnserved refuses the callers of t for whom no connection is coming, if none comes within one
// dial time. Those who wait for their turn to dial get a few dial times, which a cold pool needs to fill.
func (t *tenant) refuseUnserved() {
	m, account := t.manager, &t.account
	first := t.firstUnserved(account.Coming() + t.awaited)
	if first == nil {
		return
	}
	r, patience := t.endOfWait(refusedExhausted), m.policy.DialTime()
	switch r.cause.reason {
	case fair.BackingOff:
		return // they wait for the server, not for the pool
	case fair.Coming, fair.JustUsed, fair.AtDialLimit, fair.ManyDials:
		patience = m.stallTime()
	}
	for w := first; w != nil; {
		if at := w.since + patience; at > m.now() {
			t.reviewBy(min(at, m.now()+m.policy.DialTime())) // the reason may have changed by then
			return
		}
		late := w
		w = w.link.Next()
		late.refuse(r)
	}
}

// firstUnserved returns the caller after those whom so many connections will serve, or nil.
func (t *tenant) firstUnserved(coming int) *waiter {
	if t.pending() <= coming {
		return nil
	}
	w := t.queue.Front()
	for range coming {
		w = w.link.Next()
	}
	return w
}

// causeOfMove returns the caller whose context the next dial or switch of t is to have.
func (t *tenant) causeOfMove() caller {
	if w := t.firstUnserved(t.expected()); w != nil {
		return w.caller
	}
	if t.name.target != "" {
		return caller{ctx: WithTarget(context.Background(), t.name.target)}
	}
	return caller{ctx: context.Background()}
}

// queueLengths finds the longest queue in constant time, by keeping tenants in
// one list for each length.
type queueLengths struct {
	byLength []*list.List[tenant] // indexed by length - 1
	top      int                  // the longest length
}

// keptLengths is how many of those lists are kept once all queues are empty.
const keptLengths = 1024

// update follows a change by one in the length of t's queue.
func (q *queueLengths) update(t *tenant) {
	length := t.pending()
	if length > len(q.byLength) {
		q.byLength = append(q.byLength, new(list.List[tenant]))
	}
	if length == 0 {
		t.lengthLink.Remove()
	} else {
		q.byLength[length-1].PushBack(&t.lengthLink)
	}

	q.top = max(q.top, length)
	if q.byLength[q.top-1].Len() == 0 {
		q.top--
	}
	if q.top == 0 && len(q.byLength) > keptLengths {
		q.byLength = nil
	}
}

// longest returns the tenant with the longest queue. Of equals, it is the latest to reach that length.
func (q *queueLengths) longest() *tenant { return q.byLength[q.top-1].Back() }
