package connectionpool

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/fair"
)

// A TenantError is what went wrong for one tenant of [ConnectionPool.Each].
type TenantError struct {
	Details Details
	Err     error
}

// Error names the tenant, without its password.
func (e *TenantError) Error() string { return fmt.Sprintf("%s: %v", keyName(e.Details), e.Err) }

// Unwrap returns Err.
func (e *TenantError) Unwrap() error { return e.Err }

const (
	// Migration tools hold one connection while they ask for a second.
	slotsPerWorker = 2
	// A job has half of the cap at most.
	capPerWorker = 2 * slotsPerWorker
	// A job that has fewer workers than it wants looks this often whether the cap has grown.
	capCheckInterval = 250 * time.Millisecond
	// A worker waits this long for its last tenant's connections to close.
	tidyWait = time.Second
)

// Each calls fn for every tenant, for up to workers of them at once, as for a migration or a report.
//
// Calls made with fn's context form a group, unless [ConnectionPool.SetShares] names one. It has two
// connections for each worker, and at most half of the cap, so there may be fewer workers, though never none. A job
// over thousands of tenants so takes turns in its own slots, and leaves the connections of other calls alone.
//
// Each goes on past errors and panics, and joins a [*TenantError] for each, in the order of tenants.
// When ctx ends it starts no more, waits for those that have begun, and its error says how many are left.
func (p *ConnectionPool) Each(ctx context.Context, tenants []Details, workers int, fn func(context.Context, Details) error) error {
	switch {
	case fn == nil:
		return errNilFunc
	case workers < 1:
		return fmt.Errorf("connectionpool: Each has %d workers, and needs at least 1", workers)
	}
	j := &job{workers: min(workers, len(tenants))}
	ctx, end := p.jobs.begin(ctx, j)
	defer end()
	capCheck := time.NewTicker(capCheckInterval)
	defer capCheck.Stop()

	errs, done := make([]error, len(tenants)), make(chan struct{}, j.workers)
	next, running := 0, 0
	for next < len(tenants) && ctx.Err() == nil {
		allowed := max(1, min(j.workers, p.MaxConnections()/capPerWorker))
		j.slots.Store(int64(allowed * slotsPerWorker))
		if running < allowed {
			go p.visit(ctx, j, tenants[next], fn, &errs[next], done)
			next, running = next+1, running+1
			continue
		}
		select {
		case <-done:
			running--
		case <-capCheck.C:
		}
	}
	for range running {
		<-done
	}
	if left := len(tenants) - next; left > 0 {
		errs = append(errs, fmt.Errorf("connectionpool: %d of %d tenants are left: %w", left, len(tenants), ctx.Err()))
	}
	return errors.Join(errs...)
}

// visit runs fn for one tenant, sets *failure if that goes wrong, and then signals done.
func (p *ConnectionPool) visit(ctx context.Context, j *job, d Details, fn func(context.Context, Details) error, failure *error, done chan<- struct{}) {
	err := errors.New("the function has exited its goroutine")
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
		if err != nil {
			*failure = &TenantError{d, err}
		}
		wait, cancel := context.WithTimeout(ctx, tidyWait)
		defer cancel()
		w := newWatch()
		_ = p.manager.inbox.await(wait, w, tidyRequest{w, j.group, d.Database}) // a close that hangs must not stop the job
		done <- struct{}{}
	}()
	err = fn(ctx, d)
}

// tidyAfterJob closes the idle connections that a job has for a database, and answers w when their slots are free. The job's
// next tenant then need not evict another tenant's connection. Shared sessions are kept, since the next tenant can use them.
func (m *manager) tidyAfterJob(w *watch, group, database string) {
	if !m.startWatch(w) {
		return
	}
	others := func(t *tenant) bool { return t.name.group != group || t.sharedDB != nil || t.pending()+t.minimum > 0 }
	slots := slotsOf(slices.DeleteFunc(m.byDatabase.tenantsOf(database), others))
	for _, s := range slots {
		if s.state() == fair.Idle || s.state() == fair.Checking {
			s.close(closedDrained, nil)
		}
	}
	m.watches.awaitSlots(w, slices.DeleteFunc(slots, func(s *slot) bool { return s.state() != fair.Closing }))
}

// A job is work whose calls the pool knows by their context: a call of Each, or a fleet's reload.
type job struct {
	workers  int          // that it wants; 0 if its calls form no group
	group    string       // its name, which no other running job has
	slots    atomic.Int64 // that the group may have now
	isReload bool
}

// jobs are those that run on one pool. Any goroutine may use them.
type jobs struct {
	count   atomic.Int64 // how many jobs run; while there is none, a call need not search its context
	workers atomic.Int64 // that they want together

	// Names are used again, since metrics have a series for each.
	mu          sync.Mutex
	names       int // how many have been made
	unusedNames []string
}

// begin returns the context for the calls of j.
func (all *jobs) begin(ctx context.Context, j *job) (_ context.Context, end func()) {
	if outer, nested := ctx.Value(all).(*job); nested {
		j.isReload = j.isReload || outer.isReload
	}
	if j.workers > 0 {
		j.group = all.takeName()
	}
	all.count.Add(1)
	all.workers.Add(int64(j.workers))
	return context.WithValue(ctx, all, j), func() {
		all.count.Add(-1)
		all.workers.Add(-int64(j.workers))
		if j.workers > 0 {
			all.returnName(j.group)
		}
	}
}

func (all *jobs) takeName() (name string) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if last := len(all.unusedNames) - 1; last >= 0 {
		name, all.unusedNames = all.unusedNames[last], all.unusedNames[:last]
		return name
	}
	all.names++
	return fmt.Sprint("Each ", all.names)
}

func (all *jobs) returnName(name string) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.unusedNames = append(all.unusedNames, name)
	if len(all.unusedNames) == all.names {
		all.names, all.unusedNames = 0, nil
	}
}

// adjust returns the share and the purpose of a call, which differ from those given if ctx is a job's.
func (all *jobs) adjust(ctx context.Context, share Share, purpose backend.Purpose) (Share, backend.Purpose) {
	if all.count.Load() == 0 {
		return share, purpose
	}
	if j, found := ctx.Value(all).(*job); found {
		if j.isReload && purpose == backend.Query {
			purpose = backend.Reload
		}
		if share.Group == "" && j.group != "" {
			share = Share{Group: j.group, Max: int(j.slots.Load())}
		}
	}
	return share, purpose
}

// capWanted returns the cap under which every job would have all of its workers.
func (all *jobs) capWanted() int { return int(all.workers.Load()) * capPerWorker }
