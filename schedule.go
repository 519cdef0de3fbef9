package connectionpool

import "time"

// This file decides who gets a slot when there are not enough. A dial costs as
// much as hundreds of queries, so serving callers in order of arrival would
// spend the server on dials. Instead a connection serves its own tenant's
// queue for a turn, and slots move between tenants at a measured pace.
// DESIGN.md gives the reasons for each figure.

// A line holds the tenants that want another slot for one reason, in rotation.
type line uint8

const (
	noLine       line = iota
	starved           // has callers and no connection, or none that comes back
	backlogged        // is being served, but its callers keep waiting
	waiting           // has a caller waiting just now
	belowMinimum      // may have only a slot that is free
	crowdedOut        // starved, and the server is full: may have only a slot that is not free
	lineCount
)

// In dial times.
const (
	turnLength = 2 // a new connection stays with its tenant's queue
	hungAfter  = 3 // a move counts against the ration
)

// steadyUse is how many loans show that a connection is not a one-off.
const steadyUse = 8

// lineUp puts t in the line where it belongs. In the same line it keeps its place.
func (s *scheduler[K, C]) lineUp(t *tenant[K, C]) {
	t.line = s.lineFor(t)
	if t.line == noLine {
		t.lineLink.Remove()
	} else {
		s.lines[t.line].Add(&t.lineLink)
	}
}

// rotate sends t, which was just given a slot, to the back of its line.
func (s *scheduler[K, C]) rotate(t *tenant[K, C]) {
	s.starvedWentLast = t.line == starved
	t.lineLink.Remove()
	s.touch(t)
}

func (s *scheduler[K, C]) lineFor(t *tenant[K, C]) line {
	wanted := t.pending > t.coming()+t.awaited
	switch {
	case !wanted && t.share() >= t.minimum,
		t.open+t.inheriting >= s.cfg.MaxPerDetails,
		t.coming() >= max(1, t.connected()): // dials start slowly, so that those that hang take one slot
		return noLine
	case !s.due(&t.alarm, s.nextDial(t)):
		if wanted && t.backoff.makeRoom && s.isStarved(t) {
			return crowdedOut
		}
		return noLine
	case !wanted:
		return belowMinimum
	case s.isStarved(t):
		return starved
	case s.due(&t.alarm, t.backlog.reaches(s.pace.unit())):
		return backlogged
	}
	return waiting
}

func (s *scheduler[K, C]) isStarved(t *tenant[K, C]) bool {
	return t.coming() == 0 && (t.connected() == 0 || s.due(&t.alarm, t.servedAt+s.patience(t)))
}

// patience is how long t waits for one of its own connections before it counts
// as starved. It grows with t's usual hold, or tenants with slow queries would
// trade slots for ever, and with t's share, or long transactions would soon
// have every slot.
func (s *scheduler[K, C]) patience(t *tenant[K, C]) time.Duration {
	unit, n := s.pace.unit(), time.Duration(min(t.connected(), 100))
	return min(n*n*unit+4*t.holdTime, max(100*unit, time.Second))
}

// mayDial reports whether the pool may commit itself to another dial.
func (s *scheduler[K, C]) mayDial() bool {
	return s.open <= s.cfg.MaxConnections && s.in[dialing]+s.inherited < s.cfg.MaxConcurrentDials
}

// nextInLine returns the tenant that gets the next slot, or nil.
func (s *scheduler[K, C]) nextInLine() *tenant[K, C] {
	// The starved go first. But their line may never empty, so a tenant that is
	// waiting longer than they are gets every other idle connection.
	if line, t := &s.lines[starved], s.lines[backlogged].Front(); t != nil && line.Len() > s.ration() &&
		s.starvedWentLast && s.in[idle] > 0 && t.queue.Front().since < line.Front().queue.Front().since {
		return t
	}
	for l := starved; l <= belowMinimum; l++ {
		if t := s.lines[l].Front(); t != nil {
			return t
		}
	}
	return nil
}

// victimFor returns the idle connection that t may take now, or nil.
func (s *scheduler[K, C]) victimFor(t *tenant[K, C]) *slot[K, C] {
	if !s.withinRation() && float64(s.pace.moves+1) > s.pace.window {
		return nil
	}
	urgent, cold := t.line == crowdedOut || s.lines[starved].Len() > 0, s.pace.unit()
	if urgent {
		cold /= 2
	}
	oldest, spare := s.lru.oldest(), s.lru.oldestSpare()
	switch {
	case s.due(&s.idleAlarm, oldest.usedAt+cold):
		return oldest
	case spare != nil && s.due(&s.idleAlarm, spare.usedAt+cold):
		return spare
	case urgent && s.withinRation() && !s.spared(oldest, t):
		return oldest
	}
	return nil
}

// spared reports whether t should wait a moment for a connection of a tenant
// that has plenty, rather than take c, which is in steady use. Otherwise light
// tenants would take each other's for ever, in the few slots that a flood leaves.
func (s *scheduler[K, C]) spared(c *slot[K, C], t *tenant[K, C]) bool {
	rich := s.lines[backlogged].Front()
	return c.loans >= steadyUse && rich != nil && rich.share() >= max(c.tenant.share(), t.share())+2 &&
		!s.due(&s.idleAlarm, t.servedAt+s.pace.unit())
}

// claimant returns the tenant that must have the slot of c, which has just
// come back, or nil if c stays where it is.
func (s *scheduler[K, C]) claimant(c *slot[K, C]) *tenant[K, C] {
	owner := c.tenant
	heir := s.lines[crowdedOut].Front()
	if heir == nil && s.open >= s.cfg.MaxConnections {
		heir = s.nextInLine()
	}
	if heir == nil || !s.mayDial() || !s.withinRation() {
		return nil
	}

	unequal := owner.share() >= heir.share()+2
	switch heir.line {
	case starved, crowdedOut:
		// With no queue of its own c goes idle, and rule 3 decides.
		turnOver := owner.pending > 0 && s.now-c.openedAt >= turnLength*s.pace.unit()
		if unequal || turnOver && heir != owner {
			return heir
		}
	case backlogged:
		if unequal {
			return heir
		}
		s.lines[backlogged].PushBack(&heir.lineLink) // the next may hold less
	}
	return nil
}

// ration is how many slots may be moving when a connection that is busy, or only
// just idle, is taken.
func (s *scheduler[K, C]) ration() int { return max(1, s.cfg.MaxConnections/8) }

func (s *scheduler[K, C]) withinRation() bool { return s.pace.moves < s.ration() }

func (s *scheduler[K, C]) setRationed(c *slot[K, C], rationed bool) {
	count(&s.pace.moves, &c.rationed, rationed)
}
