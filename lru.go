package connectionpool

import (
	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/list"
)

// A tenant is in the pool's lru, and in its group's.
const lruLevels = 2

// An lru keeps idle connections in the order of eviction. One that is being
// checked keeps its place, since a check is not a use, and is passed over.
//
// The least recently used may not be one that can be taken. So that the next
// needs no search, the two kinds that are easier to take are listed apart.
type lru struct {
	level     int
	tenants   list.List[tenant] // those with a parked connection, least recently used first
	strangers list.List[tenant] // the same, of those that are not regulars
	spares    list.List[slot]   // parked by a tenant that had others, longest unused first
}

// lrus yields the orders that t's connections are in.
func (t *tenant) lrus(yield func(*lru) bool) {
	if yield(&t.core.lru) && t.group != nil {
		yield(&t.group.lru)
	}
}

// file puts c, which is idle or being checked, last in the orders of eviction.
func (c *slot) file() {
	t := c.tenant
	if c.parkLink.Linked() {
		return
	}
	t.parked.PushBack(&c.parkLink)
	if t.slowUntil != 0 {
		return
	}
	for l := range t.lrus {
		l.touch(t)
		if t.connected() > 1 {
			l.spares.PushBack(&c.spareLinks[l.level])
		}
	}
	if t.kin != nil {
		t.kin.file(c)
	}
}

func (c *slot) unfile() {
	if !c.parkLink.Linked() {
		return
	}
	t := c.tenant
	c.parkLink.Remove()
	c.kinLink.Remove()
	for l := range t.lrus {
		c.spareLinks[l.level].Remove()
		if links := &t.lruLinks[l.level]; t.parked.Len() == 0 {
			links.any.Remove()
			links.stranger.Remove()
		}
	}
}

// markUsed makes t the most recently used.
func (t *tenant) markUsed() {
	if t.parked.Len() > 0 && t.slowUntil == 0 {
		for l := range t.lrus {
			l.touch(t)
		}
	}
}

// setSlow keeps t's idle connections out of the orders until then, or puts them back.
func (t *tenant) setSlow(until alarm.Instant) {
	t.slowUntil = until
	t.touch()
	parked := make([]*slot, 0, t.parked.Len())
	for c := range t.parked.All {
		parked = append(parked, c)
		c.unfile()
	}
	for _, c := range parked {
		c.file()
	}
}

func (l *lru) touch(t *tenant) {
	links := &t.lruLinks[l.level]
	l.tenants.PushBack(&links.any)
	if links.stranger.Remove(); l.isStranger(t) {
		l.strangers.PushBack(&links.stranger)
	}
}

// isStranger judges t as the policy does among those in l: as its party, unless l is the party's.
func (l *lru) isStranger(t *tenant) bool {
	if l.level == 0 {
		return !t.account.Party().Regular()
	}
	return !t.account.Regular()
}

// oldest returns an idle connection of the least recently used tenant, or nil.
func (l *lru) oldest() *slot { return oldestOf(&l.tenants) }

// candidates returns the connections to try, in order. Any may be nil.
func (l *lru) candidates() [3]*slot {
	for t := l.strangers.Front(); t != nil && !l.isStranger(t); t = l.strangers.Front() {
		t.lruLinks[l.level].stranger.Remove()
	}
	stranger, spare := oldestOf(&l.strangers), firstIdle(&l.spares)
	if stranger != nil && spare != nil && spare.usedAt < stranger.usedAt {
		return [3]*slot{l.oldest(), spare, stranger}
	}
	return [3]*slot{l.oldest(), stranger, spare}
}

// nextIdle returns the idle connection that t lends next.
func (t *tenant) nextIdle() *slot {
	if !t.core.cfg.RotateIdle {
		for c := range t.parked.Backward {
			if c.state == idle {
				return c
			}
		}
	}
	return firstIdle(&t.parked)
}

func oldestOf(tenants *list.List[tenant]) *slot {
	for t := range tenants.All {
		if t.in[idle] > 0 {
			return firstIdle(&t.parked)
		}
	}
	return nil
}

func firstIdle(parked *list.List[slot]) *slot {
	for c := range parked.All {
		if c.state == idle {
			return c
		}
	}
	return nil
}
