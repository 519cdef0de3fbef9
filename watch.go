package connectionpool

import (
	"context"
	"fmt"
	"slices"
)

// A watch is a call, such as Drain, that returns when the pool has reached some state.
// Its functions run on the manager's goroutine.
type watch struct {
	met       func() bool
	missing   func() string // says what it still waits for
	minimumOf *tenant       // if it waits for a minimum, the tenant whose failed dial ends it
	reply     chan error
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

// startWatch adds w to those that wait, and reports whether the pool is still running. If not, it answers w.
func (m *manager) startWatch(w *watch) bool {
	m.watches = append(m.watches, w)
	if m.stopping {
		m.watches.answer(w, ErrPoolClosed)
	}
	return !m.stopping
}

// watches are the calls that have not been answered yet.
type watches []*watch

// answerThose gives err to the watches that match, which are then over.
func (ws *watches) answerThose(match func(*watch) bool, err error) {
	*ws = slices.DeleteFunc(*ws, func(w *watch) bool {
		matches := match(w)
		if matches {
			w.reply <- err
		}
		return matches
	})
}

func (ws *watches) answer(w *watch, err error) {
	ws.answerThose(func(other *watch) bool { return other == w }, err)
}

// answerThoseMet must be called whenever a connection has come or gone.
func (ws *watches) answerThoseMet() { ws.answerThose(func(w *watch) bool { return w.met() }, nil) }

// giveUp answers w, whose context has ended with err, unless it has been answered.
func (ws *watches) giveUp(w *watch, err error) {
	if slices.Contains(*ws, w) {
		ws.answer(w, fmt.Errorf("%w: still waiting for %s", err, w.missing()))
	}
}

// failMinimum gives err to the calls that wait for t's minimum.
func (ws *watches) failMinimum(t *tenant, err error) {
	ws.answerThose(func(w *watch) bool { return w.minimumOf == t }, err)
}
