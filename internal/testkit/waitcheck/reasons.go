package waitcheck

import (
	"math"
	"slices"
	"time"

	"github.com/connectionpool/connectionpool/internal/inside"
)

// The manual's numbers.
const (
	recentUseWindow = 900 * time.Millisecond
	old             = time.Second
	restedDials     = 12
	smallCap        = 4
	manyDials       = 32
	lostAfterDials  = 4
	aboutToTimeOut  = 100 * time.Millisecond
	assumedDials    = 25 * time.Millisecond // before one has been measured
)

// counts sums up some tenants.
type counts struct{ busy, idle, dialing, closing, pending int }

func (c *counts) add(t inside.Tenant) {
	c.busy += t.Open() - t.Idle
	c.idle += t.Idle
	c.dialing += t.Dialing
	c.closing += t.Closing
	c.pending += t.Pending
}

// A moment is how the pool stands at one time.
type moment struct {
	*Checker
	now           time.Time
	cap           int
	tenants       []inside.Tenant
	all           counts
	earlierStalls map[tenantName]stall
}

// isTrue reports whether the reason that the pool gives for t is true. A tenant's promise of the
// place of a connection that is closing cannot be seen from outside, so each close may be one.
func (m *moment) isTrue(t inside.Tenant) bool {
	promised := m.all.closing
	switch t.Reason {
	case "all_in_use":
		return m.all.busy >= m.cap || m.all.busy+m.all.idle > m.cap
	case "paused":
		return t.Paused
	case "backing_off":
		return t.DialErr != nil
	case "max_per_details":
		return t.Open()+promised >= m.tenantLimit()
	case "share_max":
		party := m.partyOf(t)
		return t.Max > 0 && party.busy+party.idle+promised >= t.Max
	case "reserve":
		return m.cfg.Reserve > 0 && (t.Listens || t.Open()-t.Idle+promised > 0) && m.all.busy >= m.cap-m.cfg.Reserve
	case "max_concurrent_dials":
		return m.cfg.MaxConcurrentDials > 0 && m.all.dialing+promised >= m.cfg.MaxConcurrentDials
	case "connection_coming":
		return m.connectionIsComing(t)
	case "just_used":
		return m.allIdleAreJustUsed(t)
	case "half_dialing":
		return m.now.Sub(m.usedAt) < recentUseWindow && t.InUse+t.Idle == 0 && m.all.dialing+promised >= m.half()
	case "many_dials":
		return m.all.dialing+promised >= max(manyDials, m.cap/4)
	}
	return false
}

func (m *moment) half() int { return max(m.cap/2, 2) }

func (m *moment) dialTime() time.Duration { return min(max(m.longestMove, assumedDials), old) }

func inOneParty(t inside.Tenant, database, group string) bool {
	return group == t.Group && (group != "" || database == t.Database)
}

func (m *moment) partyOf(t inside.Tenant) (party counts) {
	for _, other := range m.tenants {
		if inOneParty(t, other.Database, other.Group) {
			party.add(other)
		}
	}
	return party
}

// connectionIsComing is reason 2. Callers for whom nothing is on its way wait for one dial time at most.
func (m *moment) connectionIsComing(t inside.Tenant) bool {
	onItsWay := t.Dialing + t.Checking + m.all.closing
	switch {
	case m.waitsForLostDial(t):
		return false
	case t.Pending <= onItsWay, t.Dialing > 0 && m.all.dialing > manyDials:
		return true
	case t.InUse+t.Idle == 0 && t.Dialing+m.all.closing > 0 && (t.Dialing+m.all.closing >= 2 || m.all.dialing+m.all.closing >= m.half()):
		return true // it may never have answered, and then gets few dials
	case t.Open()+m.all.closing == 0 && t.SharedDatabase == "":
		return false
	}
	name, now := tenantName{t.Database, t.Group}, stall{progress{t.Acquires, t.Dials + t.Switches, t.Open()}, m.now}
	if before, ok := m.earlierStalls[name]; ok && before.progress == now.progress {
		now.since = before.since
	}
	if freedAt := m.historyOf(t.Database).freedAt; len(freedAt) > 0 && freedAt[len(freedAt)-1].After(now.since) {
		now.since = freedAt[len(freedAt)-1] // a dial or a loan has ended since
	}
	m.stalls[name] = now
	return min(m.now.Sub(now.since), t.LongestWait) <= m.dialTime()
}

// waitsForLostDial reports whether t has waited long for its one dial, though it could have begun another.
func (m *moment) waitsForLostDial(t inside.Tenant) bool {
	if t.Open() != 1 || t.Dialing != 1 || m.all.dialing+m.all.closing >= m.half() {
		return false
	}
	name, now := tenantName{t.Database, t.Group}, stall{progress{moves: t.Dials}, m.now}
	if before, ok := m.earlierStalls[name]; ok && before.progress == now.progress {
		now.since = before.since
	}
	m.stalls[name] = now
	return min(m.now.Sub(now.since), t.LongestWait) > max(old, lostAfterDials*m.dialTime())+aboutToTimeOut
}

// allIdleAreJustUsed is reason 3. It never holds beside a free slot.
func (m *moment) allIdleAreJustUsed(t inside.Tenant) bool {
	atMax := t.Max > 0 && m.partyOf(t).busy+m.partyOf(t).idle >= t.Max
	if m.all.busy+m.all.idle < m.cap && !atMax {
		return false
	}
	return !slices.ContainsFunc(m.tenants, func(owner inside.Tenant) bool {
		freedAt := m.historyOf(owner.Database).freedAt
		// A tenant whose close is slow is evicted last, since the taker would only wait for the next close.
		if owner.Idle == 0 || owner.Idle > len(freedAt) || owner.Closing > 0 || atMax && owner.Group != t.Group {
			return false
		}
		// Its idle connections were freed at different times, so the oldest has rested for at least this long.
		return m.now.Sub(freedAt[len(freedAt)-owner.Idle]) > min(restedDials*m.dialTime(), recentUseWindow)
	})
}

// tenantLimit is MaxPerDetails, or its default.
func (m *moment) tenantLimit() int {
	switch {
	case m.cfg.MaxPerDetails > 0:
		return m.cfg.MaxPerDetails
	case m.cfg.MaxPerDetails == 0 && m.cap > smallCap:
		return m.cap - m.cap/3
	}
	return math.MaxInt
}
