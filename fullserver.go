package connectionpool

import (
	"errors"
	"time"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/list"
)

// Processes that overrun one server cannot see each other. All they see is ErrServerFull.
// So a pool that keeps meeting it gives up a connection now and then. It leaves that place
// free for longer than a pool with no connection waits between its tries.
const (
	backoffWithNothing = time.Second
	giveWayEvery       = 5 * time.Second
	giveWayFor         = backoffWithNothing * 3 / 2
)

// fullServer is what the pool does about the server's own limits on connections.
type fullServer struct {
	// Tenants that wait for a connection under the limit that they met to be closed for them.
	crowdedOut list.List[tenant]

	fullSince   alarm.Instant // when ErrServerFull began to come without a long gap, or the pool last gave way
	lastMetAt   alarm.Instant
	givingUntil alarm.Instant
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

// record notes that the dial of s has met limit.
func (f *fullServer) record(s *slot, limit *lend.Place) {
	t := s.tenant
	now := t.manager.now()
	if now-f.lastMetAt > failureMemory {
		f.fullSince = now
	}
	f.lastMetAt, t.failures.serverFullUntil = now, now+failureMemory
	// Another process may take the place that an eviction frees, so only one is tried for each back-off.
	if !s.evicted {
		t.failures.limit = limit
	}
	t.manager.warn(event{kind: eventServerFull, tenant: t.identity, err: t.failures.last.err})
}

// review has room made for t on the server, if it has been refused and has nothing to work with.
func (f *fullServer) review(t *tenant) {
	account := &t.account
	crowdedOut := t.failures.limit != nil && t.backingOff() && !t.paused && t.pending() > t.awaited && account.Coming() == 0 &&
		account.Held() < t.manager.cfg.MaxPerDetails && (account.Connected() == 0 || account.Stuck())
	wasCrowdedOut := t.crowdedOutLink.Linked()
	f.crowdedOut.Set(&t.crowdedOutLink, crowdedOut)
	if !crowdedOut || wasCrowdedOut {
		return
	}
	// This is a search, but there is only one for each failed dial.
	for owner := range t.manager.idle.tenants.All {
		if s := firstIdle(&owner.idle); s != nil && makesRoomFor(t, s) {
			s.moveTo(t)
			return
		}
	}
}

// makesRoomFor reports whether closing s would get t under the limit that it met, and the policy allows it.
func makesRoomFor(t *tenant, s *slot) bool {
	var place lend.Place
	if s.sqlConn != nil {
		place = s.sqlConn.Place()
	}
	limit := t.failures.limit
	return limit != nil && limit.Covers(place) && t.manager.policy.MayMakeRoom(&t.account, &s.booking)
}

// nextClaimant tries the next tenant that is crowded out, and returns it if s, which has just
// come back, must make room for it.
func (f *fullServer) nextClaimant(s *slot) *tenant {
	t := f.crowdedOut.Front()
	if t == nil {
		return nil
	}
	f.crowdedOut.PushBack(&t.crowdedOutLink) // the next one may have met another limit
	if makesRoomFor(t, s) {
		return t
	}
	return nil
}

// mustGiveWay reports whether t must leave the place of a connection to another process.
func (f *fullServer) mustGiveWay(t *tenant) bool {
	return f.lastMetAt-f.fullSince >= giveWayEvery && t.manager.now() < t.failures.serverFullUntil && t.account.Connected() > 1
}

func (f *fullServer) gaveWay(now alarm.Instant) { f.fullSince, f.givingUntil = now, now+giveWayFor }

// nextDialAt returns when t may dial again.
func (t *tenant) nextDialAt() alarm.Instant {
	if t.manager.now() < t.failures.serverFullUntil && t.account.Connected() > 0 {
		return max(t.failures.retryAt, t.manager.fullServer.givingUntil)
	}
	return t.failures.retryAt
}
