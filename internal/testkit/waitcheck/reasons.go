package waitcheck

import (
	"slices"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/inside"
)

// The manual's numbers.
const (
	lately       = 900 * time.Millisecond
	old          = time.Second
	restedDials  = 12
	manyDials    = 32
	assumedDials = 25 * time.Millisecond // before one has been measured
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
	holders       []connectionpool.Holder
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
		return m.cfg.MaxPerDetails > 0 && t.Open()+promised >= m.cfg.MaxPerDetails
	case "share_max":
		party := m.partyOf(t)
		return t.Max > 0 && party.busy+party.idle+promised >= t.Max
	case "reserve":
		return m.cfg.Reserve > 0 && t.Open()-t.Idle+promised > 0 && m.all.busy >= m.cap-m.cfg.Reserve
	case "max_concurrent_dials":
		return m.cfg.MaxConcurrentDials > 0 && m.all.dialing+promised >= m.cfg.MaxConcurrentDials
	case "connection_coming":
		return m.connectionIsComing(t)
	case "just_used":
		return m.allIdleAreJustUsed(t)
	case "half_on_loan":
		return m.othersUseThePool(t) && m.notComeBack(t)+promised >= m.half()
	case "half_dialing":
		return m.othersUseThePool(t) && t.InUse+t.Idle == 0 && m.all.dialing+promised >= m.half()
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
	case t.Pending <= onItsWay, t.Dialing > 0 && m.all.dialing > manyDials:
		return true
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

// allIdleAreJustUsed is reason 3. It never holds beside a free slot.
func (m *moment) allIdleAreJustUsed(t inside.Tenant) bool {
	atMax := t.Max > 0 && m.partyOf(t).busy+m.partyOf(t).idle >= t.Max
	if m.all.busy+m.all.idle < m.cap && !atMax {
		return false
	}
	return !slices.ContainsFunc(m.tenants, func(owner inside.Tenant) bool {
		freedAt := m.historyOf(owner.Database).freedAt
		// A tenant whose close hangs is not evicted, since the taker would only wait for the next close.
		if owner.Idle == 0 || owner.Idle > len(freedAt) || owner.Closing > 0 || atMax && owner.Group != t.Group {
			return false
		}
		// Its idle connections were freed at different times, so the oldest has rested for at least this long.
		return m.now.Sub(freedAt[len(freedAt)-owner.Idle]) > min(restedDials*m.dialTime(), lately)
	})
}

// othersUseThePool is the condition of reason 4. Events name no group, and one database may be in several.
func (m *moment) othersUseThePool(t inside.Tenant) bool {
	return slices.ContainsFunc(m.lastUses, func(u use) bool {
		return m.now.Sub(u.at) < lately && (u.database != t.Database || m.CannotSeeAnswers)
	})
}

// notComeBack returns the most slots of t, or of its group, that can count as not having come back.
func (m *moment) notComeBack(t inside.Tenant) int {
	count := func(busy int, counts func(database, group string) bool) int {
		var answeredAt time.Time
		for _, other := range m.tenants {
			if at := m.historyOf(other.Database).answeredAt; counts(other.Database, other.Group) && at.After(answeredAt) {
				answeredAt = at
			}
		}
		beforeLastAnswer, young := 0, 0
		for _, h := range m.holders {
			if counts(h.Database, h.Group) && m.now.Add(-h.Held).Before(answeredAt) {
				beforeLastAnswer++
			}
			if counts(h.Database, h.Group) && h.Held < old {
				young++
			}
		}
		return busy - min(beforeLastAnswer, young)
	}
	return max(
		count(t.Open()-t.Idle, func(database, group string) bool { return database == t.Database && group == t.Group }),
		count(m.partyOf(t).busy, func(database, group string) bool { return inOneParty(t, database, group) }),
	)
}
