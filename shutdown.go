package connectionpool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/inside"
)

// closeTimeout is how long Close waits for code that it cannot cancel.
const closeTimeout = 5 * time.Second

// Shutdown refuses new and waiting callers with [ErrPoolClosed], waits for the
// borrowers to finish, and closes the manager. If ctx ends first it becomes
// Close, and its error matches ctx's.
func (cm *ConnectionManager[K, C]) Shutdown(ctx context.Context) error {
	cm.inbox.send(shutdownRequest{})
	select {
	case <-cm.inbox.stopped:
		return cm.Close()
	case <-ctx.Done():
		holders, _ := ask(cm.inbox, (*manager).holders)
		if len(holders) == 0 {
			return cm.Close() // no borrower is left, so Close cuts nothing short
		}
		longest := slices.MaxFunc(holders, func(a, b holding) int { return cmp.Compare(a.held, b.held) })
		err := fmt.Errorf("connectionpool: %w: still waiting for %d in use, the longest for %v",
			ctx.Err(), len(holders), longest.held.Round(time.Millisecond))
		return errors.Join(err, cm.Close())
	}
}

// Close refuses all callers with [ErrPoolClosed], cancels dials, and closes every
// connection, borrowed ones too. It returns the errors of those closes once the
// manager's goroutines have ended, or after 5 s an error that says what is
// stuck. A second Close returns nil.
func (cm *ConnectionManager[K, C]) Close() (err error) {
	cm.closeOnce.Do(func() {
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		cm.inbox.send(closeRequest{})

		select {
		case <-cm.inbox.stopped:
		case <-ctx.Done():
			// The manager stays, to clean up if what is stuck ever returns.
			if report, running := ask(cm.inbox, (*manager).stuck); running {
				err = report.err()
				return
			}
		}
		cm.workers.Wait()
		err = errors.Join(errors.Join(cm.final.closeErrs...), flush(ctx, cm.final.sinks...))
	})
	return err
}

func (m *manager) shutDown() {
	m.stopping = true
	m.watches.shutDown()
	for t := range m.tenants.All {
		t.refuseQueue(refusal{reason: refusedClosed})
		t.drain(closedPool)
		t.setMinimum(0)
	}
}

func (m *manager) closeAll() {
	m.shutDown()
	for s := range m.slots.All {
		if s.state() == fair.InUse {
			s.takeBack(closedPool, ErrPoolClosed)
		}
	}
}

// finalState is what is left of a manager that has stopped.
type finalState struct {
	stats     Stats
	waits     inside.Waits
	closeErrs []error
	sinks     []sink
}

// stop ends the manager's work, once no slot is left.
func (m *manager) stop() finalState {
	for _, r := range m.inbox.stop() {
		m.handle(r)
	}
	m.clock.Stop()
	for _, s := range m.sinks.all {
		s.Stop()
	}
	return finalState{m.poolStats(), m.waitTimes, m.closeErrs, m.sinks.all}
}

// A stuckReport says what keeps the manager from stopping.
type stuckReport struct {
	tenants   []tenantReport
	closeErrs []error
}

func (m *manager) stuck() stuckReport {
	return stuckReport{m.reportTenants(), slices.Clone(m.closeErrs)}
}

func (r stuckReport) err() error {
	const shown = 10
	var parts []string
	for _, t := range r.tenants {
		if t.stats.Open > 0 {
			parts = append(parts, fmt.Sprintf("%d dialing and %d closing for %s",
				t.stats.Dialing, t.stats.Closing, cmp.Or(keyName(t.key), "one key")))
		}
	}
	slices.Sort(parts)
	if len(parts) > shown {
		parts = append(parts[:shown], fmt.Sprintf("and more for %d others", len(parts)-shown))
	}
	stuck := fmt.Errorf("connectionpool: connections are stuck %v after Close: %s", closeTimeout, strings.Join(parts, "; "))
	return errors.Join(append(r.closeErrs, stuck)...)
}
