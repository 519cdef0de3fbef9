package main

import (
	"context"
	"io"
	"slices"
	"sync"
)

// arrivalPool is the baseline: the four rules, with one queue served strictly
// in the order of arrival.
type arrivalPool[C io.Closer] struct {
	dial func(tenant int) (C, error)

	mu    sync.Mutex
	free  int
	idle  []*arrivalSlot[C] // least recently used first
	queue []arrival[C]
}

type arrivalSlot[C io.Closer] struct {
	tenant int
	conn   C
	open   bool
}

type arrival[C io.Closer] struct {
	ctx    context.Context
	tenant int
	slot   chan *arrivalSlot[C]
}

func (p *arrivalPool[C]) with(ctx context.Context, tenant int, fn func(C) error) (err error) {
	a := arrival[C]{ctx, tenant, make(chan *arrivalSlot[C], 1)}
	p.change(func() { p.queue = append(p.queue, a) })
	s := <-a.slot
	if s == nil {
		return ctx.Err()
	}
	defer p.change(func() { p.idle = append(p.idle, s) })

	if !s.open || s.tenant != tenant {
		if s.open {
			_ = s.conn.Close()
		}
		s.tenant = tenant
		s.conn, err = p.dial(tenant)
		s.open = err == nil
		if err != nil {
			return err
		}
	}
	return fn(s.conn)
}

// change runs f under the lock, and then serves the queue.
func (p *arrivalPool[C]) change(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
	for ; len(p.queue) > 0 && p.free+len(p.idle) > 0; p.queue = p.queue[1:] {
		a := p.queue[0]
		if a.ctx.Err() != nil {
			a.slot <- nil
			continue
		}
		i := slices.IndexFunc(p.idle, func(s *arrivalSlot[C]) bool { return s.tenant == a.tenant })
		if i < 0 && p.free > 0 {
			p.free--
			a.slot <- new(arrivalSlot[C])
			continue
		}
		i = max(i, 0)
		a.slot <- p.idle[i]
		p.idle = slices.Delete(p.idle, i, i+1)
	}
}

func (p *arrivalPool[C]) close() {
	for _, s := range p.idle {
		if s.open {
			_ = s.conn.Close()
		}
	}
}
