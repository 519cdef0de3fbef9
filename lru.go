package connectionpool

import (
	"slices"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/list"
)

// An idle connection is in the pool's lru, and in those of its group and its shared database.
const (
	poolLevel = iota
	groupLevel
	sharedDBLevel
	lruLevels
)

// An lru keeps idle connections in the order of their last use, and offers the oldest to the
// policy. One that is being checked keeps its place, since a check is not a use, but is not offered.
type lru struct {
	level int
	line  *fair.Line // the tenants that may take these connections

	tenants list.List[tenant] // least recently used first; a shared database has no need of it
	slots   list.List[slot]   // longest unused first
	seldom  list.List[slot]   // the same, of those that are not often used

	// The lru of a group or a shared database is looked at only when it is in the list changed.
	changed     *list.List[lru]
	changedLink list.Link[lru]
	retry       alarm.Alarm
}

// init sets up the lru of a group or a shared database.
func (l *lru) init(level int, line *fair.Line, changed *list.List[lru]) {
	l.level, l.line, l.changed = level, line, changed
	l.changedLink.Item, l.retry.Ring = l, l.markChanged
}

func (l *lru) markChanged() { l.changed.Set(&l.changedLink, l.isWanted()) }

// isWanted reports whether there is both an idle connection and a tenant in line.
func (l *lru) isWanted() bool { return l.slots.Len() > 0 && l.line.Waiting() }

// candidates returns the connections that the policy may choose from.
func (l *lru) candidates() fair.Candidates {
	return fair.Candidates{
		LeastRecentTenant: bookingOf(l.ofLeastRecentTenant()),
		LongestUnused:     bookingOf(firstIdle(&l.slots)),
		SeldomUsed:        bookingOf(firstIdle(&l.seldom)),
	}
}

func bookingOf(s *slot) *fair.Slot {
	if s == nil {
		return nil
	}
	return &s.booking
}

// ofLeastRecentTenant returns an idle connection of the least recently used tenant, or nil.
func (l *lru) ofLeastRecentTenant() *slot {
	for t := range l.tenants.All {
		if t.account.In(fair.Idle) > 0 {
			return firstIdle(&t.idle)
		}
	}
	return nil
}

// addToLRUs puts s, which is idle or being checked, last in each order, unless it is in them.
func (s *slot) addToLRUs() {
	t := s.tenant
	if s.idleLink.Linked() {
		return
	}
	t.idle.PushBack(&s.idleLink)
	for level, l := range t.lrus {
		// A session that its tenant's minimum needs would only be dialed again if it were switched away.
		if l == nil || level == sharedDBLevel && (!s.info().CanSwitch || t.account.Connected() <= t.minimum) {
			continue
		}
		l.slots.PushBack(&s.lruLinks[level].all)
		l.seldom.Set(&s.lruLinks[level].seldom, !t.manager.policy.OftenUsed(&s.booking))
	}
	t.markUsed()
}

func (s *slot) removeFromLRUs() {
	if !s.idleLink.Linked() {
		return
	}
	s.idleLink.Remove()
	for level := range s.lruLinks {
		s.lruLinks[level].all.Remove()
		s.lruLinks[level].seldom.Remove()
		if s.tenant.idle.Len() == 0 {
			s.tenant.lruLinks[level].Remove()
		}
	}
}

// markUsed makes t the most recently used tenant.
func (t *tenant) markUsed() {
	if t.idle.Len() == 0 {
		return
	}
	for level, l := range t.lrus[:sharedDBLevel] {
		if l != nil {
			l.tenants.PushBack(&t.lruLinks[level])
		}
	}
}

// offerLast puts t's idle connections last in each order, as if they had just been used.
func (t *tenant) offerLast() {
	for _, s := range slices.Collect(t.idle.All) {
		s.removeFromLRUs()
		s.addToLRUs()
	}
}

// nextIdle returns the idle connection that t lends next.
func (t *tenant) nextIdle() *slot {
	if !t.manager.cfg.RotateIdle {
		for s := range t.idle.Backward {
			if s.state() == fair.Idle {
				return s
			}
		}
	}
	return firstIdle(&t.idle)
}

func firstIdle(slots *list.List[slot]) *slot {
	for s := range slots.All {
		if s.state() == fair.Idle {
			return s
		}
	}
	return nil
}
