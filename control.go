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
	return wrap(m.await(ctx, w, resizeRequest[K, C]{w, n}))
}

// SetMinConnections keeps n connections open for key, exempt from
// Config.IdleTimeout, and returns when they are there. 0 removes the minimum.
//
// A minimum uses only free slots, and waiting callers may evict its
// connections. If ctx ends or a dial fails first, the error is returned and the
// minimum stays. It is refused if it is above Config.MaxPerDetails, or if the
// minimums would add up to more than the cap.
func (m *ConnectionManager[K, C]) SetMinConnections(ctx context.Context, key K, n int) error {
	if err := checkKey(key); err != nil {
		return err
	}
	var err error
	switch w := newWatch(); {
	case n < 0:
		err = fmt.Errorf("a minimum of %d is below 0", n)
	case n > m.cfg.MaxPerDetails:
		err = fmt.Errorf("a minimum of %d is above MaxPerDetails, which is %d", n, m.cfg.MaxPerDetails)
	default:
		err = m.await(ctx, w, minimumRequest[K, C]{w, key, n})
	}
	if err != nil {
		return errorFor(key, err)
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
	var keys []K
	for _, entry := range m.census() {
		if match(entry.key) {
			keys = append(keys, entry.key)
		}
	}
	w := newWatch()
	return wrap(m.await(ctx, w, drainRequest[K, C]{w, keys}))
}

func wrap(err error) error {
	if err != nil {
		return fmt.Errorf("connectionpool: %w", err)
	}
	return nil
}

func (s *scheduler[K, C]) resize(w *watch, n int) {
	if !s.addWatch(w) {
		return
	}
	if n < s.minimum {
		s.answer(w, fmt.Errorf("a cap of %d is below the minimums, which add up to %d", n, s.minimum))
		return
	}
	s.cfg.MaxConnections = n
	for s.overCap() && s.in[idle] > 0 {
		s.close(s.lru.oldest(), closedResized, nil)
	}
	// A later, higher cap must not leave this call waiting for ever.
	w.met = func() bool { return s.open <= max(n, s.cfg.MaxConnections) }
	s.checkWatches()
}

func (s *scheduler[K, C]) setMinimum(w *watch, key K, n int) {
	if !s.addWatch(w) {
		return
	}
	t := s.tenantFor(key)
	s.touch(t)
	sum := s.minimum - t.minimum + n
	if n > s.cfg.MaxConnections || sum > s.cfg.MaxConnections {
		s.answer(w, fmt.Errorf("with a minimum of %d the minimums add up to %d, above the cap of %d",
			n, sum, s.cfg.MaxConnections))
		return
	}
	s.minimum, t.minimum = sum, n
	for c := range t.parked.All {
		s.tend(c) // it may have lost its exemption
	}
	t.warming = append(slices.DeleteFunc(t.warming, s.answered), w)
	w.met = func() bool { return t.connected() >= min(n, t.minimum) }
	s.checkWatches()
}

func (s *scheduler[K, C]) failWarming(t *tenant[K, C], err error) {
	for _, w := range t.warming {
		s.answer(w, err)
	}
	t.warming = nil
}

func (s *scheduler[K, C]) drain(w *watch, keys []K) {
	if !s.addWatch(w) {
		return
	}
	var left []*slot[K, C]
	for _, key := range keys {
		if t := s.tenants[key]; t != nil {
			left = slices.AppendSeq(left, t.slots.All)
			s.drainTenant(t, closedDrained)
		}
	}
	w.met = func() bool {
		for len(left) > 0 && left[0].state == gone {
			left = left[1:]
		}
		return len(left) == 0
	}
	s.checkWatches()
}

// drainTenant sees to it that none of t's present connections is lent again.
func (s *scheduler[K, C]) drainTenant(t *tenant[K, C], reason closeReason) {
	t.backoff = backoff{}
	s.touch(t)
	for c := range t.slots.All {
		c.draining = true
		switch c.state {
		case dialing:
			c.cancel(nil)
		case idle, checking:
			s.close(c, reason, nil)
		}
	}
}
