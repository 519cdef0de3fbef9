package sim

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/connectionpool/connectionpool"
)

// An arrivalPool is the plain baseline: the four rules with one queue, served in order of
// arrival. Of the pool's settings it keeps the cap, MaxPerDetails and MaxLifetime.
type arrivalPool struct {
	world *World
	cfg   connectionpool.Config

	mu    sync.Mutex
	free  int
	idle  []*arrivalSlot // least recently used first
	busy  map[string]int // by tenant
	queue []*arrival
}

type arrivalSlot struct {
	tenant   string
	conn     *conn // nil until it is dialed
	dialedAt time.Time
}

type arrival struct {
	tenant  string
	granted chan *arrivalSlot
}

func (p *arrivalPool) exec(ctx context.Context, tenant string) error {
	a := &arrival{tenant, make(chan *arrivalSlot, 1)}
	p.change(func() { p.queue = append(p.queue, a) })
	select {
	case s := <-a.granted:
		defer p.change(func() { p.release(s, tenant) })
		return p.use(ctx, s, tenant)
	case <-ctx.Done():
		p.change(func() {
			p.queue = slices.DeleteFunc(p.queue, func(other *arrival) bool { return other == a })
			if len(a.granted) > 0 {
				p.release(<-a.granted, tenant)
			}
		})
		return ctx.Err()
	}
}

func (p *arrivalPool) release(s *arrivalSlot, tenant string) {
	p.busy[tenant]--
	p.idle = append(p.idle, s)
}

// use makes s the tenant's, by a switch or a dial if need be, and runs a statement on it.
func (p *arrivalPool) use(ctx context.Context, s *arrivalSlot, tenant string) error {
	switchTime := callIn(ctx).traffic.now().Switch
	sound := s.conn != nil && !s.conn.lost && (p.cfg.MaxLifetime == 0 || time.Since(s.dialedAt) < p.cfg.MaxLifetime)
	var err error
	switch {
	case sound && s.tenant == tenant:
	case sound && switchTime != 0 && s.conn.traffic.now().Switch != 0:
		err = p.world.work(ctx, max(switchTime, 0))
	default:
		s.conn, err = p.world.dial(ctx)
		s.dialedAt = time.Now()
	}
	if err != nil {
		return err
	}
	s.tenant = tenant
	_, err = s.conn.ExecContext(ctx, "", nil)
	return err
}

// change runs edit under the lock, and then serves the queue.
func (p *arrivalPool) change(edit func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	edit()
	p.queue = slices.DeleteFunc(p.queue, p.serve)
}

// serve gives a slot to a, and reports whether it could.
func (p *arrivalPool) serve(a *arrival) bool {
	if p.free+len(p.idle) == 0 || p.cfg.MaxPerDetails > 0 && p.busy[a.tenant] >= p.cfg.MaxPerDetails {
		return false
	}
	p.busy[a.tenant]++
	own := slices.IndexFunc(p.idle, func(s *arrivalSlot) bool { return s.tenant == a.tenant })
	if own < 0 && p.free > 0 {
		p.free--
		a.granted <- new(arrivalSlot)
		return true
	}
	i := max(own, 0)
	a.granted <- p.idle[i]
	p.idle = slices.Delete(p.idle, i, i+1)
	return true
}
