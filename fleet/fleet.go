// Package fleet shares one budget of connections among the pools of many processes.
//
// Each process joins as a member, and keeps one control session on a PostgreSQL
// server. That session holds an advisory lock for itself and for each connection
// that its pool may open, so a member that dies frees its share. The pool may be
// on any driver, and none of its calls waits for the control session.
//
// Shares follow demand: no member gets more than it uses while another has too
// little, and those that have too little get equal parts. A member that loses its
// control session serves on one connection until it has joined again.
//
// A member can pause or suspend a tenant in all of them, to move or to remove it: see [Member.Pause].
//
// docs/processes.md says when the budget can be overshot, and by how much.
package fleet

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/pgconfig"
)

// Config says which fleet to join.
type Config struct {
	// Name makes one fleet of all members that give it.
	Name string
	// Budget is the most sessions of all members together, control sessions
	// included. All must give the same. Each member needs two, and a few are kept
	// free so that another can join. It may be at most half of the control server's table of locks.
	Budget int
	// ConnString names a PostgreSQL server, a login and a database for the control
	// session. All members must reach the same database on the primary, and not
	// through a pooler.
	ConnString string
}

const (
	smallestBudget = 2
	largestBudget  = 1<<18 - 1 // the most sessions that PostgreSQL can have
)

func (c Config) check() error {
	switch {
	case c.Name == "":
		return errors.New("the name is empty")
	case c.Budget < smallestBudget:
		return fmt.Errorf("the budget is %d, and one member needs %d: its control session and a connection", c.Budget, smallestBudget)
	case c.Budget > largestBudget:
		return fmt.Errorf("the budget is %d, and must be at most %d", c.Budget, largestBudget)
	case c.ConnString == "":
		return errors.New("the connection string is empty")
	}
	return nil
}

// A Member is one pool's place in a fleet.
type Member struct {
	pool   *connectionpool.ConnectionPool
	pauses *pauses
	stop   context.CancelFunc
	done   chan struct{}
	close  sync.Once
}

// Join makes p a member, and returns when it has a slot for one connection, or for
// its minimums. p's present cap is the most that it will take. From then on the
// member sets the cap, and its share can grow two seconds later.
//
// Join waits for room until ctx ends, and for the server too if p has WaitForServer. ctx does not
// bound the membership. If Join fails, p has its cap back.
func Join(ctx context.Context, p *connectionpool.ConnectionPool, cfg Config) (*Member, error) {
	if err := cfg.check(); err != nil {
		return nil, fmt.Errorf("fleet: %w", err)
	}
	server, err := pgconfig.Parse(cfg.ConnString)
	if err != nil {
		return nil, fmt.Errorf("fleet: %w", err)
	}
	m, err := join(ctx, p, cfg, newControl(server, cfg))
	if err != nil {
		return nil, fmt.Errorf("fleet %q: %w", cfg.Name, err)
	}
	return m, nil
}

func join(ctx context.Context, p *connectionpool.ConnectionPool, cfg Config, c control) (*Member, error) {
	if p == nil {
		return nil, errors.New("the pool is nil")
	}
	h := newShareHolder(p, cfg, c)
	if !h.inside.Fleet().CompareAndSwap(nil, new(h.report)) {
		return nil, errors.New("the pool is a member of a fleet already")
	}
	if err := h.join(ctx); err != nil {
		h.leave()
		_ = h.setCap(h.demand.maxCap, 0)
		return nil, err
	}

	life, stop := context.WithCancel(context.Background())
	m := &Member{pool: p, pauses: h.pauses, stop: stop, done: make(chan struct{})}
	go func() {
		defer close(m.done)
		defer h.leave()
		h.keepShare(life)
	}()
	return m, nil
}

// Close closes the pool, and then gives its share back. To let borrowers finish,
// call the pool's Shutdown first. A second Close returns nil.
func (m *Member) Close() (err error) {
	m.close.Do(func() {
		err = m.pool.Close()
		m.stop()
		<-m.done
	})
	return err
}
