package connectionpool

import (
	"errors"
	"time"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/list"
)

// Processes that overrun one server cannot see each other, only ErrServerFull.
// So a pool that keeps meeting it gives up a connection now and then, and leaves
// the place free for longer than a pool that has nothing waits between tries.
const (
	emptyHandedBackoff = time.Second
	giveWayEvery       = 5 * time.Second
	giveWayFor         = emptyHandedBackoff * 3 / 2
)

// fullServer is what the pool does about limits other than its own.
type fullServer struct {
	crowdedOut list.List[tenant] // they wait for a connection under the limit that they met

	// A spell is a run of ErrServerFull with no gap of failureMemory.
	from       alarm.Instant // its start, or when the pool last gave way
	last       alarm.Instant
	pauseUntil alarm.Instant
}

// limitMet returns the limit that a dial's error reports, or nil. One that the
// dialer does not name covers every connection.
func limitMet(err error) *lend.Place {
	if named, ok := errors.AsType[*lend.LimitError](err); ok {
		return &named.Limit
	}
	if errors.Is(err, ErrServerFull) {
		return new(lend.Place)
	}
	return nil
}

// met records that c's dial has met limit.
func (f *fullServer) met(c *slot, limit *lend.Place) {
	t := c.tenant
	now := t.core.clock.Now()
	if now-f.last > failureMemory {
		f.from = now
	}
	f.last, t.trouble.fullUntil = now, now+failureMemory
	// Another process may take the place, so one eviction is tried for each back-off.
	if !c.madeRoom {
		t.trouble.makeRoom = limit
	}
	t.core.warn(event{kind: eventServerFull, key: t.key, err: t.trouble.err})
}

// lineUp has room made for t, if it is refused and has nothing to work with.
func (f *fullServer) lineUp(t *tenant, refused bool) {
	if !refused || t.trouble.makeRoom == nil || t.connected() > 0 && !t.account.Stuck() {
		t.fullLink.Remove()
		return
	}
	if t.fullLink.Linked() {
		return
	}
	f.crowdedOut.PushBack(&t.fullLink)
	for owner := range t.core.lru.tenants.All { // a search, but only once for each failed dial
		if c := firstIdle(&owner.parked); c != nil && f.makesRoom(c, t) {
			c.moveTo(t)
			return
		}
	}
}

func (f *fullServer) makesRoom(c *slot, t *tenant) bool {
	var place lend.Place
	if c.session != nil {
		place = c.session.Place()
	}
	limit := t.trouble.makeRoom
	return limit != nil && limit.Covers(place) && c.tenant != t && !c.sharedWith(t) &&
		t.core.mayDial() && t.mayWork(c) && t.belowMax()
}

// claimant returns the tenant for which c, which has just come back, must make room, or nil.
func (f *fullServer) claimant(c *slot) *tenant {
	t, owner := f.crowdedOut.Front(), c.tenant
	if t == nil {
		return nil
	}
	f.crowdedOut.PushBack(&t.fullLink) // the next may have met another limit
	s := t.core
	turnOver := s.clock.Now() >= c.openedAt+s.policy.Turn(s.policy.Lane(&t.account))
	if f.makesRoom(c, t) && (owner.pending == 0 || owner.connected() > 1 || turnOver) {
		return t
	}
	return nil
}

// giveWay reports whether t must give up the connection that it has just returned.
func (f *fullServer) giveWay(t *tenant) bool {
	now := t.core.clock.Now()
	if f.last-f.from < giveWayEvery || now >= t.trouble.fullUntil || t.connected() < 2 {
		return false
	}
	f.from, f.pauseUntil = now, now+giveWayFor
	return true
}

// nextDial returns when t may dial again.
func (t *tenant) nextDial() alarm.Instant {
	if t.core.clock.Now() < t.trouble.fullUntil && t.connected() > 0 {
		return max(t.trouble.retryAt, t.core.full.pauseUntil)
	}
	return t.trouble.retryAt
}
