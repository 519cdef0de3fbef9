package connectionpool

import "context"

// A watch is a call that returns when the pool has reached some state.
type watch struct {
	met   func() bool // runs on the manager's goroutine
	reply chan error
}

func newWatch() *watch { return &watch{reply: make(chan error, 1)} }

// await sends r, and returns the answer to its watch.
func (m *ConnectionManager[K, C]) await(ctx context.Context, w *watch, r request[K, C]) error {
	if !m.inbox.send(r) {
		return ErrPoolClosed
	}
	select {
	case err := <-w.reply:
		return err
	case <-ctx.Done():
		m.inbox.send(unwatchRequest[K, C]{w, ctx.Err()})
		return <-w.reply
	}
}

// addWatch reports whether the pool is still running. If not, it answers w.
func (s *scheduler[K, C]) addWatch(w *watch) bool {
	s.watches[w] = struct{}{}
	if s.stopping {
		s.answer(w, ErrPoolClosed)
	}
	return !s.stopping
}

func (s *scheduler[K, C]) answered(w *watch) bool {
	_, waiting := s.watches[w]
	return !waiting
}

// answer replies to w, unless it has been answered.
func (s *scheduler[K, C]) answer(w *watch, err error) {
	if !s.answered(w) {
		delete(s.watches, w)
		w.reply <- err
	}
}

// checkWatches is called whenever a connection has come or gone.
func (s *scheduler[K, C]) checkWatches() {
	for w := range s.watches {
		if w.met() {
			s.answer(w, nil)
		}
	}
}
