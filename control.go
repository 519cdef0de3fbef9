package connectionpool

import (
	"context"
	"fmt"
	"slices"

	"github.com/connectionpool/connectionpool/internal/fair"
)

// MaxConnections returns the cap.
func (cm *ConnectionManager[K, C]) MaxConnections() int { return cm.Stats().MaxConnections }

// SetMaxConnections changes the cap at once, and returns when no more than n
// connections are open. Borrowed ones are closed as they come back. If ctx ends
// first, the new cap stays. A cap below 1, or below the sum of the minimums, is
// refused.
func (cm *ConnectionManager[K, C]) SetMaxConnections(ctx context.Context, n int) error {
	if err := checkCap(n); err != nil {
		return err
	}
	return cm.resize(ctx, n, n)
}

// resize changes the cap. See [fair.Policy.SetCap] for the ceiling.
func (cm *ConnectionManager[K, C]) resize(ctx context.Context, n, ceiling int) error {
	w := newWatch()
	return wrap(cm.inbox.await(ctx, w, resizeRequest{w, n, ceiling}))
}

// SetMinConnections keeps n connections open for key, exempt from
// Config.IdleTimeout, and returns when they are there. 0 removes the minimum.
//
// A minimum uses only free slots, and waiting callers may evict its
// connections. If ctx ends or a dial fails first, the error is returned and the
// minimum stays. It is refused if it is above Config.MaxPerDetails, or if the
// minimums would add up to more than the cap.
func (cm *ConnectionManager[K, C]) SetMinConnections(ctx context.Context, key K, n int) error {
	return cm.setMinimum(ctx, address[K]{key: key}, n)
}

func (cm *ConnectionManager[K, C]) setMinimum(ctx context.Context, to address[K], n int) error {
	if err := checkKey(to.key); err != nil {
		return err
	}
	var err error
	switch w := newWatch(); {
	case n < 0:
		err = fmt.Errorf("a minimum of %d is below 0", n)
	case n > cm.cfg.MaxPerDetails:
		err = fmt.Errorf("a minimum of %d is above MaxPerDetails, which is %d", n, cm.cfg.MaxPerDetails)
	case n > to.share.Max && to.share.Max > 0:
		err = fmt.Errorf("a minimum of %d is above Share.Max, which is %d", n, to.share.Max)
	default:
		err = cm.inbox.await(ctx, w, minimumRequest[K]{w, cm.tenants, to, n})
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
func (cm *ConnectionManager[K, C]) Drain(ctx context.Context, match func(K) bool) error {
	if match == nil {
		return errNilFunc
	}
	known, _ := ask(cm.inbox, (*manager).keys)
	keys := make(map[any]bool)
	for _, key := range known {
		if typed, _ := key.(K); match(typed) {
			keys[key] = true
		}
	}
	w := newWatch()
	return wrap(cm.inbox.await(ctx, w, drainRequest{w, keys}))
}

func wrap(err error) error {
	if err != nil {
		return fmt.Errorf("connectionpool: %w", err)
	}
	return nil
}

func (m *manager) resize(w *watch, n, ceiling int) {
	if !m.startWatch(w) {
		return
	}
	if sum := m.counters.get(minimumSum); int64(n) < sum {
		m.watches.answer(w, fmt.Errorf("a cap of %d is below the minimums, which add up to %d", n, sum))
		return
	}
	m.policy.SetCap(n, ceiling, m.bookings)
	for m.policy.OverCap() && m.counts.In(fair.Idle) > 0 {
		s := m.idle.ofLeastRecentTenant()
		if s == nil {
			s = firstIdle(&m.slots) // of a tenant that is slow to close
		}
		s.close(closedResized, nil)
	}
	// A later, higher cap must not leave this call waiting for ever.
	w.met = func() bool { return m.counts.Open() <= max(n, m.policy.Cap()) }
	w.missing = func() string { return fmt.Sprintf("%d to go, of %s", m.counts.Open()-n, describeSlots(m.counts)) }
	m.watches.answerThoseMet()
}

// bookings yields the policy's record of each slot.
func (m *manager) bookings(yield func(*fair.Slot) bool) {
	for s := range m.slots.All {
		if !yield(&s.booking) {
			return
		}
	}
}

// requestMinimum answers w when t has n connections, or at once if that cannot be.
func (t *tenant) requestMinimum(w *watch, n int) {
	m := t.manager
	t.markChanged()
	if !m.startWatch(w) {
		return
	}
	sum, old := int(m.counters.get(minimumSum))+n, m.minimums[t.minimumKey()]
	if old != nil {
		sum -= old.minimum
	}
	if limit := m.policy.Cap(); n > limit || sum > limit {
		m.watches.answer(w, fmt.Errorf("with a minimum of %d the minimums add up to %d, above the cap of %d", n, sum, limit))
		return
	}
	if old != nil && old != t {
		old.setMinimum(0)
	}
	t.setMinimum(n)
	w.minimumOf = t
	w.met = func() bool { return t.account.Connected() >= min(n, t.minimum) }
	w.missing = func() string { return fmt.Sprintf("%d of %d connections", n-t.account.Connected(), n) }
	if t.suspended && n > 0 {
		m.watches.answer(w, ErrSuspended)
	}
	m.watches.answerThoseMet()
}

func (t *tenant) setMinimum(n int) {
	if n > 0 {
		t.manager.minimums[t.minimumKey()] = t
	} else if t.minimum > 0 {
		delete(t.manager.minimums, t.minimumKey())
	}
	t.counters.add(minimumSum, int64(n-t.minimum))
	t.minimum = n
	t.markChanged()
	for s := range t.parked.All {
		s.checkDeadlines() // IdleTimeout may apply to it now
	}
}

// A minimumKey is what has one minimum, whatever its group and its scope.
type minimumKey struct {
	key    any
	target string
}

func (t *tenant) minimumKey() minimumKey { return minimumKey{t.key, t.placement.Target} }

// A minimumReport is a copy of who has a minimum.
type minimumReport struct {
	identity
	share Share
}

func (m *manager) reportMinimums() (reports []minimumReport) {
	for _, t := range m.minimums {
		share := t.account.Share()
		reports = append(reports, minimumReport{t.identity, Share{Group: t.groupName(), Weight: share.Weight, Max: share.Max}})
	}
	return reports
}

// takeOverMinimum gives t the minimum of its key, which another tenant may have.
func (t *tenant) takeOverMinimum() {
	t.markChanged()
	if old := t.manager.minimums[t.minimumKey()]; old != nil {
		n := old.minimum
		old.setMinimum(0)
		t.setMinimum(n)
	}
}

func (m *manager) keys() []any {
	keys := make([]any, 0, m.tenants.Len())
	for t := range m.tenants.All {
		keys = append(keys, t.key)
	}
	return keys
}

func (m *manager) drain(w *watch, keys map[any]bool) {
	if m.startWatch(w) {
		m.drainThose(w, func(t *tenant) bool { return keys[t.key] })
	}
}

// drainThose drains the tenants that match, and answers w when their connections are gone.
func (m *manager) drainThose(w *watch, match func(*tenant) bool) {
	var left []*slot
	for t := range m.tenants.All {
		if match(t) {
			left = slices.AppendSeq(left, t.slots.All)
			t.drain(closedDrained)
		}
	}
	w.met = func() bool { return !slices.ContainsFunc(left, func(s *slot) bool { return s.state() != fair.Free }) }
	w.missing = func() string {
		var counts fair.Counts
		for _, s := range left {
			counts.Move(fair.Free, s.state())
		}
		return describeSlots(&counts)
	}
	m.watches.answerThoseMet()
}

// drain sees to it that none of t's present connections is lent again.
func (t *tenant) drain(reason closeReason) {
	t.failures.clear()
	t.markChanged()
	for s := range t.slots.All {
		s.draining = true
		switch s.state() {
		case fair.Dialing:
			s.cancel(nil)
		case fair.Idle, fair.Checking, fair.Switching:
			s.close(reason, nil)
		}
	}
}
