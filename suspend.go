package connectionpool

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/connectionpool/connectionpool/internal/list"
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
		p.epoch.Add(1)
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
	tenants := m.byDatabase.tenantsOf(s.database)
	for _, t := range tenants {
		t.followStoppages()
		t.drain(closedDrained)
		if t.suspended {
			t.refuseQueue(refusal{reason: refusedSuspended})
			m.watches.failMinimum(t, ErrSuspended)
		}
		for waiter := range t.queue.All {
			if waiter.caller.migration && t.paused {
				waiter.sendBack()
			}
		}
	}
	m.watches.awaitSlots(w, tenants)
}

func (m *manager) endStoppage(s stoppage) {
	names := m.stoppages(s)
	names[s.database]--
	if names[s.database] == 0 {
		delete(names, s.database)
	}
	m.inbox.resumes.Add(1)
	for _, t := range m.byDatabase.tenantsOf(s.database) {
		t.followStoppages()
		t.drain(closedDrained) // what WithDB has dialed meanwhile may lead to the old place
		for !t.paused && t.pending() > 0 {
			t.queue.Front().sendBack()
		}
	}
}

// A databaseIndex finds the tenants that a stoppage is for. Each is listed under its
// own name, and under that of the database that it shares.
type databaseIndex map[string]*list.List[tenant]

func (index databaseIndex) tenantsOf(name string) []*tenant {
	if index[name] == nil {
		return nil
	}
	return slices.Collect(index[name].All)
}

// names yields the names that t is listed under, each with its link.
func (t *tenant) names(yield func(string, *list.Link[tenant]) bool) {
	own, shared := t.details.Database, t.placement.SharedDatabase
	if yield(own, &t.nameLink) && shared != "" && shared != own {
		yield(shared, &t.sharedNameLink)
	}
}

func (index databaseIndex) add(t *tenant) {
	for name, link := range t.names {
		if index[name] == nil {
			index[name] = new(list.List[tenant])
		}
		link.Item = t
		index[name].PushBack(link)
	}
}

func (index databaseIndex) remove(t *tenant) {
	for name, link := range t.names {
		link.Remove()
		if index[name].Len() == 0 {
			delete(index, name)
		}
	}
}
