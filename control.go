package connectionpool

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/list"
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
	return cm.resize(ctx, resizeRequest{n: n, ceiling: n})
}

// resize changes the cap. See [fair.Policy.SetCap] for the ceiling.
func (cm *ConnectionManager[K, C]) resize(ctx context.Context, r resizeRequest) error {
	r.watch = newWatch()
	return wrap(cm.inbox.await(ctx, r.watch, r))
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

func (m *manager) resize(r resizeRequest) {
	w, n := r.watch, r.n
	if !m.startWatch(w) {
		return
	}
	if sum := m.counters.get(minimumSum); int64(n) < sum && !r.byFleet {
		m.watches.answer(w, fmt.Errorf("a cap of %d is below the minimums, which add up to %d", n, sum))
		return
	}
	tenantLimit := m.policy.TenantLimit()
	m.policy.SetCap(n, r.ceiling, m.bookings)
	if m.policy.TenantLimit() != tenantLimit {
		m.reviewWaitingTenants()
	}
	for m.policy.OverCap() && m.counts.In(fair.Idle) > 0 {
		m.idle.ofLeastRecentTenant().close(closedResized, nil)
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
		keys = append(keys, t.name.key)
	}
	return keys
}

func (m *manager) drain(w *watch, keys map[any]bool) {
	if !m.startWatch(w) {
		return
	}
	m.forgetSharedStatements()
	var matching []*tenant
	for t := range m.tenants.All {
		if keys[t.name.key] {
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

// A watch is a call, such as Drain, that returns when the pool has reached some state.
// Its functions run on the manager's goroutine.
type watch struct {
	// It waits either for some slots to be gone, or until met reports true.
	slots map[*slot]struct{}
	met   func() bool

	missing          func() string // says what it still waits for
	minimumOf        *tenant       // if it waits for a minimum, the tenant whose failed dial ends it
	outlastsShutdown bool          // it goes on waiting while the pool stops
	reply            chan error

	allLink, polledLink list.Link[watch]
}

func newWatch() *watch {
	w := &watch{reply: make(chan error, 1)}
	w.allLink.Item, w.polledLink.Item = w, w
	return w
}

// await sends r, and returns the answer to its watch.
func (in *inbox) await(ctx context.Context, w *watch, r request) error {
	in.sendWatched(w, r)
	return in.awaitAnswer(ctx, w)
}

// sendWatched sends r, and sees to it that its watch is answered.
func (in *inbox) sendWatched(w *watch, r request) {
	// The manager may have answered just before it stopped. It has stopped by now, so nobody else sends a reply.
	if !in.send(r) && len(w.reply) == 0 {
		w.reply <- ErrPoolClosed
	}
}

func (in *inbox) awaitAnswer(ctx context.Context, w *watch) error {
	select {
	case err := <-w.reply:
		return err
	case <-ctx.Done():
		in.send(unwatchRequest{w, ctx.Err()})
		return <-w.reply
	}
}

// startWatch adds w to those that wait, and reports whether it does. If the pool is stopping, it answers w instead.
func (m *manager) startWatch(w *watch) bool {
	m.watches.all.PushBack(&w.allLink)
	if m.stopping && !w.outlastsShutdown {
		m.watches.answer(w, ErrPoolClosed)
	}
	return w.allLink.Linked()
}

// watches are the calls that have not been answered yet.
type watches struct {
	all    list.List[watch]
	polled list.List[watch] // those that have a met function
}

// answer gives err to w, unless it has been answered.
func (ws *watches) answer(w *watch, err error) {
	if w.allLink.Linked() {
		w.allLink.Remove()
		w.polledLink.Remove()
		w.reply <- err
	}
}

func (ws *watches) shutDown() {
	for w := range ws.all.All {
		if !w.outlastsShutdown {
			ws.answer(w, ErrPoolClosed)
		}
	}
}

// awaitState has w answered once met reports true.
func (ws *watches) awaitState(w *watch, met func() bool, missing func() string) {
	w.met, w.missing = met, missing
	ws.polled.PushBack(&w.polledLink)
}

// answerThoseMet follows every request.
func (ws *watches) answerThoseMet() {
	for w := range ws.polled.All {
		if w.met() {
			ws.answer(w, nil)
		}
	}
}

// awaitSlots has w answered once some slots are gone. Each slot
// reports that itself, so thousands of such calls may wait at no cost to other requests.
func (ws *watches) awaitSlots(w *watch, slots []*slot) {
	w.slots = make(map[*slot]struct{})
	for _, s := range slots {
		w.slots[s] = struct{}{}
		s.drains = append(slices.DeleteFunc(s.drains, func(old *watch) bool { return !old.allLink.Linked() }), w)
	}
	w.missing = func() string {
		var counts fair.Counts
		for s := range w.slots {
			counts.Move(fair.Free, s.state())
		}
		return describeSlots(&counts)
	}
	ws.slotGone(w, nil)
}

func slotsOf(tenants []*tenant) (slots []*slot) {
	for _, t := range tenants {
		slots = slices.AppendSeq(slots, t.slots.All)
	}
	return slots
}

func (ws *watches) slotGone(w *watch, s *slot) {
	delete(w.slots, s)
	if len(w.slots) == 0 {
		ws.answer(w, nil)
	}
}

// giveUp answers w, whose context has ended with err, unless it has been answered.
func (ws *watches) giveUp(w *watch, err error) {
	if w.allLink.Linked() {
		ws.answer(w, fmt.Errorf("%w: still waiting for %s", err, w.missing()))
	}
}

// failMinimum gives err to the calls that wait for t's minimum.
func (ws *watches) failMinimum(t *tenant, err error) {
	for w := range ws.polled.All {
		if w.minimumOf == t {
			ws.answer(w, err)
		}
	}
}
