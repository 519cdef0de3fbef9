package connectionpool

import (
	"context"
	"errors"
	"fmt"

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
	m.watches.awaitState(w, func() bool { return m.counts.Open() <= max(n, m.policy.Cap()) },
		func() string { return fmt.Sprintf("%d to go, of %s", m.counts.Open()-n, describeSlots(m.counts)) })
}

// bookings yields the policy's record of each slot.
func (m *manager) bookings(yield func(*fair.Slot) bool) {
	for s := range m.slots.All {
		if !yield(&s.booking) {
			return
		}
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
	if !m.startWatch(w) {
		return
	}
	var matching []*tenant
	for t := range m.tenants.All {
		if keys[t.key] {
			matching = append(matching, t)
			t.drain(closedDrained)
		}
	}
	m.watches.awaitSlots(w, slotsOf(matching))
}

var errListenerMoves = errors.New("the listener must connect anew")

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
		case fair.InUse:
			if t.listens() { // it would never come back
				s.takeBack(reason, errListenerMoves)
			}
		}
	}
}
