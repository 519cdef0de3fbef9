package connectionpool

import (
	"context"
	"errors"
	"sync"
)

// Suspend keeps the pool away from a database, so that it can be dropped or
// restored. Waiting and later calls for db, under any login, fail with
// [ErrSuspended], and its minimums are not kept up. Borrowers finish, and Suspend returns
// when none of its connections is left. The name of a database that tenants
// share suspends them all.
//
// resume ends the suspension, and does nothing a second time. Suspensions nest.
// If ctx ends first, Suspend returns its error and nothing stays suspended.
func (p *ConnectionPool) Suspend(ctx context.Context, db string) (resume func(), err error) {
	return p.keepAway(ctx, stoppage{database: db})
}

// Pause is as [ConnectionPool.Suspend], but calls for db wait instead of failing. Use it to
// move a tenant to another server, or to migrate it, while the service runs.
//
// The calls hold no connection, and wait within their own deadlines, Config.AcquireTimeout and
// Config.MaxPending. The error of a wait that ends says that the tenant is paused. Only
// [ConnectionPool.WithDB] gets through. After resume, each call goes where the dialer's scope
// and route functions then say.
//
// A transaction that makes a second call for db outside itself keeps Pause waiting, until
// that call gives up. Give ctx a deadline.
func (p *ConnectionPool) Pause(ctx context.Context, db string) (resume func(), err error) {
	return p.keepAway(ctx, stoppage{database: db, pause: true})
}

// A stoppage is one suspension or pause.
type stoppage struct {
	database string
	pause    bool
}

func (p *ConnectionPool) keepAway(ctx context.Context, s stoppage) (resume func(), err error) {
	if err := ctx.Err(); err != nil {
		return func() {}, wrap(err)
	}
	inbox, w := p.manager.inbox, newWatch()
	resume = sync.OnceFunc(func() {
		p.moveMinimums()
		inbox.send(resumeRequest{s})
	})
	err = inbox.await(ctx, w, stopRequest{w, s})
	if err != nil {
		resume()
	}
	return resume, wrap(err)
}

// errAskAgain tells a caller to work out its address anew. It never reaches a user.
var errAskAgain = errors.New("the tenant may have moved")

// stoppages returns how many stoppages of the kind of s each database name is under.
func (m *manager) stoppages(s stoppage) map[string]int {
	if s.pause {
		return m.paused
	}
	return m.suspended
}

// followStoppages brings t's flags up to date with the pool's suspensions and pauses.
func (t *tenant) followStoppages() {
	t.suspended = t.isUnder(t.manager.suspended)
	t.paused = t.isUnder(t.manager.paused) && !t.placement.Migration
}

func (m *manager) beginStoppage(w *watch, s stoppage) {
	m.stoppages(s)[s.database]++
	if !m.startWatch(w) {
		return
	}
	only := map[string]int{s.database: 1}
	for t := range m.tenants.All {
		if !t.isUnder(only) {
			continue
		}
		t.followStoppages()
		if t.suspended {
			t.refuseQueue(refusedSuspended)
			m.watches.failMinimum(t, ErrSuspended)
		}
		for waiter := range t.queue.All {
			if waiter.caller.migration && t.paused {
				waiter.sendBack()
			}
		}
	}
	m.drainThose(w, func(t *tenant) bool { return t.isUnder(only) })
}

func (m *manager) endStoppage(s stoppage) {
	names := m.stoppages(s)
	names[s.database]--
	if names[s.database] == 0 {
		delete(names, s.database)
	}
	m.inbox.resumes.Add(1)
	only := map[string]int{s.database: 1}
	for t := range m.tenants.All {
		if !t.isUnder(only) {
			continue
		}
		t.followStoppages()
		t.drain(closedDrained) // what WithDB has dialed meanwhile may lead to the old place
		for !t.paused && t.pending() > 0 {
			t.queue.Front().sendBack()
		}
	}
}
