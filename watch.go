package connectionpool

import (
	"context"
	"fmt"
	"slices"

	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/list"
)

// A watch is a call, such as Drain, that returns when the pool has reached some state.
// Its functions run on the manager's goroutine.
type watch struct {
	// It waits either for some slots to be gone, or until met reports true.
	slots map[*slot]struct{}
	met   func() bool

	missing   func() string // says what it still waits for
	minimumOf *tenant       // if it waits for a minimum, the tenant whose failed dial ends it
	reply     chan error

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
	if !in.send(r) {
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

// startWatch adds w to those that wait, and reports whether the pool is still running. If not, it answers w.
func (m *manager) startWatch(w *watch) bool {
	m.watches.all.PushBack(&w.allLink)
	if m.stopping {
		m.watches.answer(w, ErrPoolClosed)
	}
	return !m.stopping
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

func (ws *watches) answerAll(err error) {
	for w := range ws.all.All {
		ws.answer(w, err)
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
