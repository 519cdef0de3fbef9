package connectionpool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// closeTimeout is how long Close waits for code that it cannot cancel.
const closeTimeout = 5 * time.Second

// Shutdown refuses new and waiting callers with [ErrPoolClosed], waits for the
// borrowers to finish, and closes the manager. If ctx ends first it becomes
// Close, and its error matches ctx's.
func (m *ConnectionManager[K, C]) Shutdown(ctx context.Context) error {
	m.inbox.send(shutdownRequest[K, C]{})
	select {
	case <-m.inbox.stopped:
		return m.Close()
	case <-ctx.Done():
		if m.Stats().InUse == 0 {
			return m.Close() // nobody is cut short
		}
		return errors.Join(ctx.Err(), m.Close())
	}
}

// Close refuses all callers with [ErrPoolClosed], cancels dials, and closes every
// connection, borrowed ones too. It returns the errors of those closes once the
// manager's goroutines have ended, or after 5 s an error that says what is
// stuck. A second Close returns nil.
func (m *ConnectionManager[K, C]) Close() (err error) {
	m.closeOnce.Do(func() {
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		m.inbox.send(closeRequest[K, C]{})

		select {
		case <-m.inbox.stopped:
		case <-ctx.Done():
			// The manager stays, to clean up if what is stuck ever returns.
			r := stuckRequest[K, C]{reply: make(chan stuckReport[K], 1)}
			if m.inbox.send(r) {
				err = (<-r.reply).err()
				return
			}
		}
		m.workers.Wait()
		err = errors.Join(errors.Join(m.finalErrs...), flush(ctx, m.finalSinks...))
	})
	return err
}

func (s *scheduler[K, C]) shutDown() {
	s.stopping = true
	s.refuseEveryone(refusedClosed)
	for w := range s.watches {
		s.answer(w, ErrPoolClosed)
	}
	s.minimum = 0
	for _, t := range s.tenants {
		t.minimum = 0
		s.drainTenant(t, closedPool)
	}
}

func (s *scheduler[K, C]) closeAll() {
	s.shutDown()
	for _, t := range s.tenants {
		for c := range t.slots.All {
			if c.state == inUse {
				s.takeBack(c, closedPool, ErrPoolClosed)
			}
		}
	}
}

// stop ends the manager's goroutine, once no slot is left.
func (m *ConnectionManager[K, C]) stop(s *scheduler[K, C]) {
	for _, r := range m.inbox.stop() {
		s.handle(r)
	}
	s.timer.Stop()
	for _, k := range s.sinks {
		close(k.events)
	}
	m.final, m.finalErrs, m.finalSinks = s.stats(s.cfg.MaxConnections), s.closeErrs, s.sinks
	close(m.inbox.stopped)
}

// A stuckReport says what keeps the manager from stopping.
type stuckReport[K comparable] struct {
	keys      []keyStats[K]
	closeErrs []error
}

func (s *scheduler[K, C]) stuck() stuckReport[K] {
	return stuckReport[K]{s.census(), slices.Clone(s.closeErrs)}
}

func (r stuckReport[K]) err() error {
	const shown = 10
	var parts []string
	for _, k := range r.keys {
		if k.stats.Open > 0 {
			parts = append(parts, fmt.Sprintf("%d dialing and %d closing for %s",
				k.stats.Dialing, k.stats.Closing, cmp.Or(keyName(k.key), "one key")))
		}
	}
	slices.Sort(parts)
	if len(parts) > shown {
		parts = append(parts[:shown], fmt.Sprintf("and more for %d others", len(parts)-shown))
	}
	stuck := fmt.Errorf("connectionpool: connections are stuck %v after Close: %s", closeTimeout, strings.Join(parts, "; "))
	return errors.Join(append(r.closeErrs, stuck)...)
}
