package connectionpool

import (
	"context"
	"fmt"
	"slices"
)

// MaxConnections returns the cap.
func (m *ConnectionManager[K, C]) MaxConnections() int { return m.Stats().MaxConnections }

// SetMaxConnections changes the cap at once, and returns when no more than n
// connections are open. Borrowed ones are closed as they come back. If ctx ends
// first, the new cap stays. A cap below 1, or below the sum of the minimums, is
// refused.
func (m *ConnectionManager[K, C]) SetMaxConnections(ctx context.Context, n int) error {
	if err := checkCap(n); err != nil {
		return err
	}
	w := newWatch()
	return wrap(m.inbox.await(ctx, w, resizeRequest{w, n}))
}

// SetMinConnections keeps n connections open for key, exempt from
// Config.IdleTimeout, and returns when they are there. 0 removes the minimum.
//
// A minimum uses only free slots, and waiting callers may evict its
// connections. If ctx ends or a dial fails first, the error is returned and the
// minimum stays. It is refused if it is above Config.MaxPerDetails, or if the
// minimums would add up to more than the cap.
func (m *ConnectionManager[K, C]) SetMinConnections(ctx context.Context, key K, n int) error {
	return m.setMinimum(ctx, address[K]{key: key}, n)
}

func (m *ConnectionManager[K, C]) setMinimum(ctx context.Context, to address[K], n int) error {
	if err := checkKey(to.key); err != nil {
		return err
	}
	var err error
	switch w := newWatch(); {
	case n < 0:
		err = fmt.Errorf("a minimum of %d is below 0", n)
	case n > m.cfg.MaxPerDetails:
		err = fmt.Errorf("a minimum of %d is above MaxPerDetails, which is %d", n, m.cfg.MaxPerDetails)
	case n > to.share.Max && to.share.Max > 0:
		err = fmt.Errorf("a minimum of %d is above Share.Max, which is %d", n, to.share.Max)
	default:
		to.index = m.index
		err = m.inbox.await(ctx, w, minimumRequest[K]{w, to, n})
	}
	if err != nil {
		return errorFor(to.key, err)
	}
	return nil
}

// Drain closes the connections whose key matches: idle ones now, and the others
// when they come back. It returns when they are gone, or when ctx ends, and
// they are closed all the same. Later calls dial anew, without back-off.
// match runs on the caller's goroutine.
func (m *ConnectionManager[K, C]) Drain(ctx context.Context, match func(K) bool) error {
	if match == nil {
		return errNilFunc
	}
	known, _ := ask(m.inbox, (*core).keys)
	keys := make(map[any]bool)
	for _, key := range known {
		if typed, _ := key.(K); match(typed) {
			keys[key] = true
		}
	}
	w := newWatch()
	return wrap(m.inbox.await(ctx, w, drainRequest{w, keys}))
}

func wrap(err error) error {
	if err != nil {
		return fmt.Errorf("connectionpool: %w", err)
	}
	return nil
}

// A watch is a call that returns when the pool has reached some state. Its
// functions run on the manager's goroutine.
type watch struct {
	met     func() bool
	missing func() string // says what it still waits for
	warming *tenant       // whose failed dial ends it, or nil
	reply   chan error
}

func newWatch() *watch { return &watch{reply: make(chan error, 1)} }

// await sends r, and returns the answer to its watch.
func (in *inbox) await(ctx context.Context, w *watch, r request) error {
	if !in.send(r) {
		return ErrPoolClosed
	}
	select {
	case err := <-w.reply:
		return err
	case <-ctx.Done():
		in.send(unwatchRequest{w, ctx.Err()})
		return <-w.reply
	}
}

// controls is what the calls in this file have asked of the manager.
type controls struct {
	watches   []*watch
	minimums  map[any]*tenant // by key, which has one minimum whatever its group
	suspended map[string]int  // by database name
}

// watch reports whether the pool is still running. If not, it answers w.
func (s *core) watch(w *watch) bool {
	s.controls.watches = append(s.controls.watches, w)
	if s.stopping {
		s.controls.answer(w, ErrPoolClosed)
	}
	return !s.stopping
}

// answerIf gives err to the watches that match, which are then over.
func (c *controls) answerIf(match func(*watch) bool, err error) {
	c.watches = slices.DeleteFunc(c.watches, func(w *watch) bool {
		matches := match(w)
		if matches {
			w.reply <- err
		}
		return matches
	})
}

func (c *controls) answer(w *watch, err error) {
	c.answerIf(func(other *watch) bool { return other == w }, err)
}

func (c *controls) giveUp(w *watch, err error) {
	if slices.Contains(c.watches, w) {
		c.answer(w, fmt.Errorf("%w: still waiting for %s", err, w.missing()))
	}
}

// check is called whenever a connection has come or gone.
func (c *controls) check() { c.answerIf(func(w *watch) bool { return w.met() }, nil) }

func (c *controls) failWarming(t *tenant, err error) {
	c.answerIf(func(w *watch) bool { return w.warming == t }, err)
}

func (s *core) resize(w *watch, n int) {
	if !s.watch(w) {
		return
	}
	if n < s.minimum {
		s.controls.answer(w, fmt.Errorf("a cap of %d is below the minimums, which add up to %d", n, s.minimum))
		return
	}
	s.policy.Cap = n
	for s.overCap() && s.in[idle] > 0 {
		c := s.lru.oldest()
		if c == nil {
			c = firstIdle(&s.slots)
		}
		c.close(closedResized, nil)
	}
	// A later, higher cap must not leave this call waiting for ever.
	w.met = func() bool { return s.open <= max(n, s.policy.Cap) }
	w.missing = func() string { return fmt.Sprintf("%d to go, of %s", s.open-n, s.states()) }
	s.controls.check()
}

func (t *tenant) setMinimum(w *watch, n int) {
	s := t.core
	t.touch()
	if !s.watch(w) {
		return
	}
	sum, old := s.minimum+n, s.controls.minimums[t.key]
	if old != nil {
		sum -= old.minimum
	}
	if n > s.policy.Cap || sum > s.policy.Cap {
		s.controls.answer(w, fmt.Errorf("with a minimum of %d the minimums add up to %d, above the cap of %d", n, sum, s.policy.Cap))
		return
	}
	if old != nil && old != t {
		old.keep(0)
	}
	t.keep(n)
	w.warming = t
	w.met = func() bool { return t.connected() >= min(n, t.minimum) }
	w.missing = func() string { return fmt.Sprintf("%d of %d connections", n-t.connected(), n) }
	if t.suspended && n > 0 {
		s.controls.answer(w, ErrSuspended)
	}
	s.controls.check()
}

func (t *tenant) keep(n int) {
	controls := &t.core.controls
	delete(controls.minimums, t.key)
	if n > 0 {
		if controls.minimums == nil {
			controls.minimums = make(map[any]*tenant)
		}
		controls.minimums[t.key] = t
	}
	change := n - t.minimum
	for _, n := range t.tallies {
		n.minimum += change
	}
	t.touch()
	for c := range t.parked.All {
		c.tend() // it may have lost its exemption
	}
}

func (s *core) keys() []any {
	keys := make([]any, 0, s.tenants.Len())
	for t := range s.tenants.All {
		keys = append(keys, t.key)
	}
	return keys
}

func (s *core) drain(w *watch, keys map[any]bool) {
	if s.watch(w) {
		s.drainIf(w, func(t *tenant) bool { return keys[t.key] })
	}
}

// drainIf drains the tenants that match, and answers w when their connections are gone.
func (s *core) drainIf(w *watch, match func(*tenant) bool) {
	var left []*slot
	for t := range s.tenants.All {
		if match(t) {
			left = slices.AppendSeq(left, t.slots.All)
			t.drain(closedDrained)
		}
	}
	w.met = func() bool {
		for len(left) > 0 && left[0].state == gone {
			left = left[1:]
		}
		return len(left) == 0
	}
	w.missing = func() string {
		var n tally
		for _, c := range left {
			n.move(gone, c.state)
		}
		return n.states()
	}
	s.controls.check()
}

// drain sees to it that none of t's present connections is lent again.
func (t *tenant) drain(reason closeReason) {
	t.trouble.clear()
	t.touch()
	for c := range t.slots.All {
		c.draining = true
		switch c.state {
		case dialing:
			c.cancel(nil)
		case idle, checking, switching:
			c.close(reason, nil)
		}
	}
}

// suspends reports whether t's database is suspended, or the one that it shares.
func (c *controls) suspends(t *tenant) bool {
	for database := range t.databases {
		if c.suspended[database] > 0 {
			return true
		}
	}
	return false
}

func (t *tenant) databases(yield func(string) bool) {
	if d, ok := t.key.(Details); ok && yield(d.Database) && t.kin != nil {
		yield(t.kin.key.(Details).Database)
	}
}

func (s *core) suspend(w *watch, database string) {
	if s.controls.suspended == nil {
		s.controls.suspended = make(map[string]int)
	}
	s.controls.suspended[database]++
	if !s.watch(w) {
		return
	}
	s.drainIf(w, func(t *tenant) bool {
		if !slices.Contains(slices.Collect(t.databases), database) {
			return false
		}
		t.suspended = true
		t.refuseQueue(refusedSuspended)
		s.controls.failWarming(t, ErrSuspended)
		return true
	})
}

func (s *core) resume(database string) {
	if s.controls.suspended[database]--; s.controls.suspended[database] == 0 {
		delete(s.controls.suspended, database)
	}
	for t := range s.tenants.All {
		if t.suspended {
			t.suspended = s.controls.suspends(t)
			t.touch()
		}
	}
}
