package connectionpool

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/connectionpool/connectionpool/internal/fair"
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
	return p.blockDatabase(ctx, stoppage{database: db})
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
	return p.blockDatabase(ctx, stoppage{database: db, pause: true})
}

// A stoppage is one suspension or pause.
type stoppage struct {
	database string
	all      bool // it is for every database
	pause    bool
	forFleet bool // a member must answer while its pool shuts down, and its pause does not wait for WithDB
}

func (p *ConnectionPool) blockDatabase(ctx context.Context, s stoppage) (resume func(), err error) {
	if err := ctx.Err(); err != nil {
		return func() {}, wrap(err)
	}
	w, resume := p.stop(s)
	if err = p.manager.inbox.awaitAnswer(ctx, w); err != nil {
		resume()
	}
	return resume, wrap(err)
}

// stop begins s. Its watch is answered once no connection is left, or resume has been called.
func (p *ConnectionPool) stop(s stoppage) (w *watch, resume func()) {
	inbox, w := p.manager.inbox, newWatch()
	w.outlastsShutdown = s.forFleet
	inbox.sendWatched(w, stopRequest{w, s})
	return w, sync.OnceFunc(func() {
		p.moveMinimums()
		inbox.send(resumeRequest{w, s})
	})
}

// errAskAgain tells a caller to work out its address anew. It never reaches a user.
var errAskAgain = errors.New("the tenant may have moved")

// stoppages counts the suspensions, or the pauses, that are in force.
type stoppages struct {
	byName map[string]int
	all    int
}

func (c *stoppages) add(s stoppage, n int) {
	if s.all {
		c.all += n
		return
	}
	if c.byName == nil {
		c.byName = make(map[string]int)
	}
	c.byName[s.database] += n
	if c.byName[s.database] == 0 {
		delete(c.byName, s.database)
	}
}

// cover reports whether a stoppage is in force for the tenant's database, or the database that it shares.
func (c *stoppages) cover(name tenantName[any]) bool {
	shared := name.location.SharedDatabase
	return c.all > 0 || c.byName[name.details().Database] > 0 || shared != "" && c.byName[shared] > 0
}

// countStoppage adds n to the count of s, and returns the tenants that it is for.
func (m *manager) countStoppage(s stoppage, n int) []*tenant {
	if s.pause {
		m.paused.add(s, n)
	} else {
		m.suspended.add(s, n)
	}
	if s.all {
		return slices.Collect(m.tenants.All)
	}
	return m.byDatabase.tenantsOf(s.database)
}

// followStoppages brings t's flags up to date with the pool's suspensions and pauses.
func (t *tenant) followStoppages() {
	t.suspended = t.manager.suspended.cover(t.name)
	t.paused = t.manager.paused.cover(t.name) && !t.name.location.Purpose.PassesPauses()
}

func (m *manager) beginStoppage(w *watch, s stoppage) {
	tenants := m.countStoppage(s, 1)
	if !m.startWatch(w) {
		return
	}
	for _, t := range tenants {
		t.followStoppages()
		t.drain(closedDrained)
		if t.suspended {
			t.refuseQueue(refusal{reason: refusedSuspended})
			m.watches.failMinimum(t, ErrSuspended)
		}
		for waiter := range t.queue.All {
			if waiter.caller.purpose.PassesPauses() && t.paused {
				waiter.sendBack()
			}
		}
	}
	m.watches.awaitSlots(w, slices.DeleteFunc(slotsOf(tenants), func(slot *slot) bool {
		return s.forFleet && s.pause && slot.state() == fair.InUse && slot.caller.purpose.KeepsSession() && !slot.tenant.listens()
	}))
}

func (m *manager) endStoppage(w *watch, s stoppage) {
	m.watches.answer(w, context.Canceled)
	m.inbox.resumes.Add(1)
	m.forgetSharedStatements()
	for _, t := range m.countStoppage(s, -1) {
		t.followStoppages()
		t.drain(closedDrained) // a connection that WithDB dialed during the pause may lead to the tenant's old server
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
	own, shared := t.name.details().Database, t.name.location.SharedDatabase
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
