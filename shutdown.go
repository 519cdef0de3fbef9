package connectionpool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/connectionpool/connectionpool/internal/inside"
)

// closeTimeout is how long Close waits for code that it cannot cancel.
const closeTimeout = 5 * time.Second

// Shutdown refuses new and waiting callers with [ErrPoolClosed], waits for the
// borrowers to finish, and closes the manager. If ctx ends first it becomes
// Close, and its error matches ctx's.
func (m *ConnectionManager[K, C]) Shutdown(ctx context.Context) error {
	m.inbox.send(shutdownRequest{})
	select {
	case <-m.inbox.stopped:
		return m.Close()
	case <-ctx.Done():
		holders, _ := ask(m.inbox, (*core).holders)
		if len(holders) == 0 {
			return m.Close() // nobody is cut short
		}
		longest := slices.MaxFunc(holders, func(a, b holding) int { return cmp.Compare(a.held, b.held) })
		err := fmt.Errorf("connectionpool: %w: still waiting for %d in use, the longest for %v",
			ctx.Err(), len(holders), longest.held.Round(time.Millisecond))
		return errors.Join(err, m.Close())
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
		m.inbox.send(closeRequest{})

		select {
		case <-m.inbox.stopped:
		case <-ctx.Done():
			// The manager stays, to clean up if what is stuck ever returns.
			if report, running := ask(m.inbox, (*core).stuck); running {
				err = report.err()
				return
			}
		}
		m.workers.Wait()
		err = errors.Join(errors.Join(m.final.closeErrs...), flush(ctx, m.final.sinks...))
	})
	return err
}

func (s *core) shutDown() {
	s.stopping = true
	s.refuseEveryone(refusedClosed)
	s.controls.answerIf(func(*watch) bool { return true }, ErrPoolClosed)
	for t := range s.tenants.All {
		t.drain(closedPool)
		t.keep(0)
	}
}

func (s *core) closeAll() {
	s.shutDown()
	for c := range s.slots.All {
		if c.state == inUse {
			c.takeBack(closedPool, ErrPoolClosed)
		}
	}
}

// remains is what is left of a manager that has stopped.
type remains struct {
	stats     Stats
	waits     inside.Waits
	closeErrs []error
	sinks     []sink
}

// stop ends the manager's work, once no slot is left.
func (s *core) stop() remains {
	for _, r := range s.inbox.stop() {
		s.handle(r)
	}
	s.clock.Stop()
	for _, k := range s.audience.sinks {
		k.Stop()
	}
	return remains{s.poolStats(), s.allWaits, s.closeErrs, s.audience.sinks}
}

// A stuckReport says what keeps the manager from stopping.
type stuckReport struct {
	tenants   []tenantReport
	closeErrs []error
}

func (s *core) stuck() stuckReport { return stuckReport{s.census(), slices.Clone(s.closeErrs)} }

func (r stuckReport) err() error {
	const shown = 10
	var parts []string
	for _, k := range r.tenants {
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
