package connectionpool

import (
	"context"
	"hash/maphash"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/list"
)

// A Share says what part of the pool a call may have. The cap is shared among
// parties: a party is a group, or a tenant that is in no group. Parties share by
// weight, and the tenants of a group equally. What one does not use, others may.
type Share struct {
	// Group makes one party of all calls that name it. The same [Details] in two
	// groups are two tenants, each with its own queue, connections and limits.
	Group string
	// Weight is the party's part when there is too little. Below 1 means 1.
	Weight int
	// Max is the most slots that the party may have. Below 1 means no limit.
	Max int
}

// SetShares has share give the [Share] of every later call, and nil removes it.
//
// share runs on the caller's goroutine with the caller's context, so it must be
// quick and safe for concurrent use. The latest Weight and Max of a party apply
// to all of its calls. Nothing is stored for a party that has left.
func (p *ConnectionPool) SetShares(share func(ctx context.Context, d Details) Share) {
	if share == nil {
		p.share.Store(nil)
	} else {
		p.share.Store(&share)
	}
}

// A group is the manager's record of the tenants with one Share.Group.
type group struct {
	core    *core
	name    string
	account *fair.Account
	lru     lru
	tally

	alarm       alarm.Alarm // rings when one of its tenants may take another's connection
	changedLink list.Link[group]
}

// groupNamed returns nil for the empty name.
func (s *core) groupNamed(name string) *group {
	g := s.groups[name]
	if g == nil && name != "" {
		g = &group{core: s, name: name, lru: lru{level: 1}}
		g.account = s.policy.NewGroup(g, s.memory.Recall(maphash.String(seed, name), s.clock.Now()))
		g.changedLink.Item, g.alarm.Ring = g, g.touch
		s.groups[name] = g
	}
	return g
}

func (g *group) touch() {
	enlist(&g.core.changedGroups, &g.changedLink, g.in[idle] > 0 && g.account.Wanted())
}

func (g *group) forget() {
	s := g.core
	delete(s.groups, g.name)
	s.clock.Clear(&g.alarm)
	if g.account.Promising() {
		s.memory.Note(maphash.String(seed, g.name), s.clock.Now())
	}
}

func (t *tenant) groupName() string {
	if t.group == nil {
		return ""
	}
	return t.group.name
}

// party returns the figures of t's party.
func (t *tenant) party() *tally {
	if t.group != nil {
		return &t.group.tally
	}
	return &t.tally
}

func (t *tenant) partyMax() int  { return t.account.Party().Max }
func (t *tenant) belowMax() bool { return t.party().open < t.partyMax() }

// overMax reports whether t's party keeps more than it may, since its Max was lowered.
func (t *tenant) overMax() bool { return t.party().open-t.party().in[closing] > t.partyMax() }

func (t *tenant) trimToMax() {
	for t.overMax() {
		c := firstIdle(&t.parked)
		if t.group != nil {
			c = t.group.lru.oldest()
		}
		if c == nil {
			return
		}
		c.close(closedResized, nil)
	}
}

// hasRoom reports whether another slot may be busy without touching the reserve.
func (s *core) hasRoom() bool { return s.cfg.Reserve == 0 || s.busy() < s.policy.Cap-s.cfg.Reserve }

// mayWork reports whether the reserve lets t have another busy slot, which is
// that of c unless c is nil.
func (t *tenant) mayWork(c *slot) bool {
	s := t.core
	return s.hasRoom() || t.busy()+t.inheriting == 0 || c != nil && c.state != idle && s.busy() <= s.policy.Cap-s.cfg.Reserve
}

// holdBack reports whether t must wait to use an idle connection of its own.
// Those that must then take turns, or a flood would have all the room for ever.
func (t *tenant) holdBack() bool {
	line := &t.core.heldBack
	wait := !t.mayWork(nil) || line.Len() > 0 && line.Front() != t && t.busy() > 0
	enlist(line, &t.heldLink, wait)
	return wait
}

// releaseHeldBack has the first tenant that was held back served, once there is room.
func (s *core) releaseHeldBack() bool {
	if s.heldBack.Len() == 0 || !s.hasRoom() {
		return false
	}
	s.heldBack.Front().touch()
	return true
}
