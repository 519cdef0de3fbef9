package connectionpool

import "time"

// Processes that overrun one server cannot see each other, only ErrServerFull.
// So a pool that keeps meeting it gives up a connection now and then, and leaves
// the place free for longer than a pool that has nothing waits between tries.
const (
	emptyHandedBackoff = time.Second
	giveWayEvery       = 5 * time.Second
	giveWayFor         = emptyHandedBackoff * 3 / 2
)

// A fullSpell is a run of ErrServerFull with no gap of failureMemory.
type fullSpell struct {
	from       instant // its start, or when the pool last gave way
	last       instant
	pauseUntil instant
}

func (s *scheduler[K, C]) serverIsFull(t *tenant[K, C]) {
	if s.now-s.full.last > failureMemory {
		s.full.from = s.now
	}
	s.full.last, t.fullUntil = s.now, s.now+failureMemory
}

// giveWay reports whether t must give up the connection that it has just returned.
func (s *scheduler[K, C]) giveWay(t *tenant[K, C]) bool {
	if s.now >= t.fullUntil || t.connected() < 2 || s.full.last-s.full.from < giveWayEvery {
		return false
	}
	s.full.from, s.full.pauseUntil = s.now, s.now+giveWayFor
	return true
}

// nextDial returns when t may dial again.
func (s *scheduler[K, C]) nextDial(t *tenant[K, C]) instant {
	if s.now < t.fullUntil && t.connected() > 0 {
		return max(t.backoff.retryAt, s.full.pauseUntil)
	}
	return t.backoff.retryAt
}
