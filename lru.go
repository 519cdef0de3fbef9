package connectionpool

import (
	"io"

	"github.com/connectionpool/connectionpool/internal/list"
)

// lru keeps idle connections in the order of eviction. One that is being
// checked keeps its place, since a check is not a use, and is passed over.
type lru[K comparable, C io.Closer] struct {
	tenants list.List[tenant[K, C]] // those with a parked connection, least recently used first
	spares  list.List[slot[K, C]]   // parked by a tenant that had others, longest unused first
}

func (l *lru[K, C]) add(c *slot[K, C]) {
	if c.parkLink.Linked() {
		return
	}
	t := c.tenant
	t.parked.PushBack(&c.parkLink)
	l.tenants.PushBack(&t.lruLink)
	if t.connected() > 1 {
		l.spares.PushBack(&c.spareLink)
	}
}

func (l *lru[K, C]) remove(c *slot[K, C]) {
	c.parkLink.Remove()
	c.spareLink.Remove()
	if c.tenant.parked.Len() == 0 {
		c.tenant.lruLink.Remove()
	}
}

// touch makes t the most recently used.
func (l *lru[K, C]) touch(t *tenant[K, C]) {
	if t.lruLink.Linked() {
		l.tenants.PushBack(&t.lruLink)
	}
}

// oldest returns an idle connection of the least recently used tenant, or nil.
func (l *lru[K, C]) oldest() *slot[K, C] {
	for t := range l.tenants.All {
		if t.in[idle] > 0 {
			return firstIdle(&t.parked)
		}
	}
	return nil
}

// oldestSpare returns the longest idle connection of a tenant that has more, or nil.
func (l *lru[K, C]) oldestSpare() *slot[K, C] { return firstIdle(&l.spares) }

// nextIdle returns the idle connection that t lends next.
func (t *tenant[K, C]) nextIdle(rotate bool) *slot[K, C] {
	if !rotate {
		for c := range t.parked.Backward {
			if c.state == idle {
				return c
			}
		}
	}
	return firstIdle(&t.parked)
}

func firstIdle[K comparable, C io.Closer](parked *list.List[slot[K, C]]) *slot[K, C] {
	for c := range parked.All {
		if c.state == idle {
			return c
		}
	}
	return nil
}
