package connectionpool

import "time"

// admit decides whether w, whom no idle connection could serve, may wait.
func (s *scheduler[K, C]) admit(w *waiter[K, C]) {
	t := w.tenant
	if s.stopping {
		s.refuse(w, refusedClosed)
		return
	}
	if s.cfg.FailFast && s.in[inUse]+s.in[dialing] >= s.cfg.MaxConnections && t.pending > t.in[dialing] {
		s.refuse(w, refusedExhausted)
		return
	}
	if len(s.sinks) > 0 {
		s.emit(event[K]{kind: eventQueue, key: t.key, caller: w.caller})
	}
	if s.pending > s.cfg.MaxPending {
		s.refuse(s.queues.longest().queue.Back(), refusedExhausted)
	}
}

// shed refuses the callers of t who should wait no longer.
func (s *scheduler[K, C]) shed(t *tenant[K, C]) {
	if s.cfg.FailFast {
		// They were admitted while slots were free, but others got those.
		if s.in[inUse] >= s.cfg.MaxConnections {
			s.refuseEveryone(refusedExhausted)
		} else if t.in[inUse] >= s.cfg.MaxPerDetails {
			s.refuseQueue(t, refusedExhausted)
		}
	}
	for t.pending > 0 {
		w := t.queue.Front()
		switch {
		case s.failsAtOnce(t):
			s.refuse(w, refusedDial)
		case s.due(&t.alarm, w.since+s.cfg.AcquireTimeout):
			s.refuse(w, refusedTimeout)
		case s.overloaded(t, w):
			s.refuse(w, refusedOverloaded)
		default:
			return
		}
	}
}

// overloaded is CoDel's test for w, the first in t's queue: waits have stayed
// above the target for an interval, and w's is twice the target.
func (s *scheduler[K, C]) overloaded(t *tenant[K, C], w *waiter[K, C]) bool {
	target := s.cfg.QueueTarget
	if !s.due(&t.alarm, w.since+target) {
		return false
	}
	t.lateFrom = min(t.lateFrom, w.since+target)
	return s.due(&t.alarm, max(t.lateFrom+s.cfg.QueueInterval, w.since+2*target))
}

// noteService records that one of t's callers was served after waiting this long.
func (s *scheduler[K, C]) noteService(t *tenant[K, C], waited time.Duration) {
	t.servedAt = s.now
	if waited < s.cfg.QueueTarget {
		t.lateFrom = forever
	}
}

// queueFormed records that t, which had no callers waiting, has one.
func (s *scheduler[K, C]) queueFormed(t *tenant[K, C]) {
	// A queue that was empty only for a moment, perhaps through shedding, has not recovered.
	if s.now-t.backlog.since > s.cfg.QueueTarget {
		t.lateFrom = forever
	}
	t.backlog.form(s.now)
	t.servedAt = s.now
}
