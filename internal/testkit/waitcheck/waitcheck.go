// Package waitcheck watches a pool from outside, and checks the list in docs/sharing.md: whenever
// a caller waits, the pool names a reason on that list, and the reason is true. It keeps books of
// its own from the pool's events, and has its own copy of the manual's numbers.
package waitcheck

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/inside"
)

// A Checker watches one pool, until that is closed.
type Checker struct {
	pool *connectionpool.ConnectionPool
	cfg  connectionpool.Config

	mu          sync.Mutex
	longestMove time.Duration // of all dials and switches
	databases   map[string]*history
	usedAt      time.Time // when a loan last ended
	stalls      map[tenantName]stall
}

// A history is what has happened to the tenants of one database name.
type history struct {
	freedAt []time.Time // when its last few connections came back or arrived, latest last
}

type tenantName struct{ database, group string }

// A stall is a stretch in which a tenant has waited for a connection of its own, and nothing has changed.
type stall struct {
	progress
	since time.Time
}

// progress changes when a tenant is served, gains or loses a slot, or starts to get another connection.
type progress struct {
	acquires, moves int64
	slots           int
}

// New starts to watch pool, which was made with cfg.
func New(pool *connectionpool.ConnectionPool, cfg connectionpool.Config) *Checker {
	c := &Checker{pool: pool, cfg: cfg, databases: make(map[string]*history)}
	pool.Observe(c.record)
	return c
}

func (c *Checker) record(_ context.Context, e connectionpool.Event) {
	if e.Kind == connectionpool.EventWait {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	h, at := c.historyOf(e.Database), e.Start.Add(e.Duration)
	h.freedAt = append(h.freedAt[max(len(h.freedAt)-c.cfg.MaxConnections, 0):], at)
	if e.Kind != connectionpool.EventUse {
		c.longestMove = max(c.longestMove, e.Duration)
		return
	}
	c.usedAt = at
}

func (c *Checker) historyOf(database string) *history {
	if c.databases[database] == nil {
		c.databases[database] = new(history)
	}
	return c.databases[database]
}

// Check returns an error if a caller waits for a reason that is not true. The pool must be at rest.
func (c *Checker) Check() error {
	// This is the first request, so it shows a pool that has slept through a moment when it should have acted.
	tenants := inside.Of(c.pool).Tenants()
	m := &moment{Checker: c, now: time.Now(), tenants: tenants, cap: c.pool.MaxConnections()}
	for _, t := range tenants {
		m.all.add(t)
	}
	if m.all.pending == 0 {
		c.stalls = nil
		return nil
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	m.earlierStalls, c.stalls = c.stalls, make(map[tenantName]stall)
	for _, t := range tenants {
		if t.Pending > 0 && !m.isTrue(t) {
			return fmt.Errorf("the reason %q is not true of %+v\nat %v, with cap %d, %+v, and moves of up to %v",
				t.Reason, t, m.now.Format("15:04:05.000000"), m.cap, m.all, c.longestMove)
		}
	}
	return nil
}
