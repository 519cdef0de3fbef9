package connectionpool

import (
	"hash/maphash"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/codel"
	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/list"
)

// A tenant is the manager's record of one tenantName. It owns that tenant's slots and its
// queue of callers, and exists only while it has one of those, a minimum or a recent failure.
//
// Only the manager's goroutine may touch it. After any change, call markChanged: the policy
// learns how a tenant stands only when it is reviewed.
type tenant struct {
	manager  *manager
	name     tenantName[any]
	account  fair.Account // counts its slots by state
	group    *group       // or nil
	sharedDB *sharedDB    // or nil

	slots   list.List[slot]
	idle    list.List[slot] // those that are idle or being checked, longest unused first
	awaited int             // its checks and closes that callers wait for, instead of dialing
	deaths  int             // connections found dead; those that were idle at the time must be pinged before use
	minimum int

	queue    list.List[waiter] // in order of arrival
	firstFit *waiter           // the first who has not been passed over for lack of time
	overload codel.Gauge

	failures  dialFailures
	suspended bool
	paused    bool // its callers wait, but the policy does not hear of them
	// slowEvictions counts the connections that were evicted for it and are slow to close, so that it has looked elsewhere.
	slowEvictions int

	stall     stall
	wantsLoan bool // it counts in openResults.wanting

	counters        counters
	alarm           alarm.Alarm // has it reviewed
	removeFromIndex func()

	lrus     [lruLevels]*lru // the orders that its idle connections are in; nil where it has no group or shared database
	lruLinks [lruLevels]list.Link[tenant]

	allLink, changedLink, lengthLink, backoffLink, crowdedOutLink list.Link[tenant]
	nameLink, sharedNameLink                                      list.Link[tenant] // in manager.byDatabase
}

// newTenant makes a record. hash stands for its name.
func (m *manager) newTenant(name tenantName[any], hash uint64) *tenant {
	t := &tenant{
		manager: m, name: name, group: m.groupNamed(name.group), sharedDB: m.sharedDBOf(name),
		overload: codel.New(m.cfg.QueueTarget, m.cfg.QueueInterval), counters: counters{pool: &m.counters},
	}
	t.allLink.Item, t.changedLink.Item, t.lengthLink.Item, t.backoffLink.Item, t.crowdedOutLink.Item = t, t, t, t, t
	t.lruLinks[poolLevel].Item, t.lruLinks[groupLevel].Item = t, t
	t.alarm.Ring = t.markChanged
	t.lrus[poolLevel] = &m.idle

	var groupAccount *fair.Account
	if g := t.group; g != nil {
		g.tenants++
		groupAccount, t.lrus[groupLevel] = g.account, &g.idle
	}
	var dbAccount *fair.SharedDB
	if db := t.sharedDB; db != nil {
		db.tenants++
		dbAccount, t.lrus[sharedDBLevel] = db.account, &db.idle
	}
	t.account.Record, t.account.Listens = t, t.listens()
	m.policy.OpenTenant(&t.account, hash, groupAccount, dbAccount)
	t.followStoppages()
	m.byDatabase.add(t)
	m.tenants.PushBack(&t.allLink)
	return t
}

// tenantOf returns the tenant that has an account, or nil for nil.
func tenantOf(account *fair.Account) *tenant {
	if account == nil {
		return nil
	}
	return account.Record.(*tenant)
}

// pending returns how many callers wait.
func (t *tenant) pending() int { return t.queue.Len() }

// expected returns for how many of its callers a connection is on its way.
func (t *tenant) expected() int { return t.manager.policy.Expected(&t.account) }

// markChanged has t reviewed before the manager's next decision.
func (t *tenant) markChanged() { t.manager.changedTenants.Add(&t.changedLink) }

// reviewBy has t reviewed no later than at.
func (t *tenant) reviewBy(at alarm.Instant) { t.manager.clock.Set(&t.alarm, at) }

// lendIdle serves t's queue from t's idle connections.
func (t *tenant) lendIdle() {
	for t.pending() > 0 && t.account.In(fair.Idle) > 0 {
		s := t.nextIdle()
		if s.needsPing() && t.pending() <= t.awaited {
			break // enough are being pinged already
		}
		if !t.manager.policy.MayUseOwn(&t.account) {
			return
		}
		s.checkAndLend()
	}
	t.account.Satisfied()
}

// review acts on t's deadlines, tells the policy how t now stands, and drops its record
// if there is nothing left to remember.
func (t *tenant) review() {
	m := t.manager
	t.expireFailures()
	t.refuseOverdue()
	t.trimToMax()

	t.tellPolicy()
	t.changedLink.Remove()
	if m.cfg.FailFast && !t.paused {
		t.failFast()
		if t.changedLink.Linked() {
			return // it is reviewed again
		}
	}

	for _, idle := range t.lrus[groupLevel:] {
		if idle != nil {
			idle.markChanged()
		}
	}
	m.fullServer.review(t)
	m.results.review(t)
	switch {
	case t.account.Held()+t.pending()+t.minimum > 0:
		m.failureRecords.remove(t)
	case t.failures.last.err != nil:
		m.failureRecords.add(t)
	default:
		t.forget()
	}
}

// tellPolicy tells the policy what t asks for.
func (t *tenant) tellPolicy() {
	demand := fair.Demand{Callers: t.pending(), Awaited: t.awaited, Minimum: t.minimum}
	if w := t.queue.Front(); w != nil {
		demand.FirstCall = w.since
	}
	if w := t.firstUnserved(t.expected()); w != nil {
		demand.FirstUnserved = w.since
	}
	if t.paused || t.suspended {
		demand = fair.Demand{Barred: fair.Paused}
	} else if t.backingOff() {
		demand.Barred = fair.BackingOff
	}
	t.reviewBy(t.manager.policy.Update(&t.account, demand))
}

// forget drops t's record, and its group's and its shared database's if it was their last.
func (t *tenant) forget() {
	m := t.manager
	m.failureRecords.remove(t)
	t.allLink.Remove()
	m.clock.Clear(&t.alarm)
	t.removeFromIndex()
	m.byDatabase.remove(t)
	m.policy.Close(&t.account)
	if t.group != nil {
		t.group.removeTenant()
	}
	if t.sharedDB != nil {
		t.sharedDB.removeTenant()
	}
}

func (t *tenant) listens() bool { return t.name.location.Purpose == backend.Listener }

// A tenantName is what tells tenants apart. Calls share a queue and connections only if all of it is equal.
// The manager keeps it as a tenantName[any], which never changes, so any goroutine may read a copy.
type tenantName[K comparable] struct {
	key           K
	group, target string
	location      backend.Location
}

func (n *tenantName[K]) untyped() tenantName[any] {
	return tenantName[any]{n.key, n.group, n.target, n.location}
}

// details returns the key of a ConnectionPool's tenant, and the zero Details for any other key.
func (n *tenantName[K]) details() Details {
	d, _ := any(n.key).(Details)
	return d
}

// An address is a call's tenant, and its share. It is worked out on the caller's goroutine.
type address[K comparable] struct {
	tenantName[K]
	share   fair.Share
	purpose backend.Purpose
	// resumes is how many pauses had ended before the address was worked out. After one more, the tenant may have moved.
	resumes uint64
}

// A tenantIndex is the map from names to tenants, and so to their idle connections. It is the
// one part of the manager's state that knows the key's type.
type tenantIndex[K comparable] map[tenantName[K]]*tenant

var hashSeed = maphash.MakeSeed()

// find returns the tenant at a, which it makes if there is none. It runs on the manager's goroutine.
func (index tenantIndex[K]) find(m *manager, a *address[K]) *tenant {
	if a.purpose.PassesPauses() && m.paused.cover(a.untyped()) {
		a.location.Purpose = a.purpose // which makes it a tenant of its own, beside the one that is paused
	}
	t := index[a.tenantName]
	if t == nil {
		name := a.tenantName
		t = m.newTenant(name.untyped(), maphash.Comparable(hashSeed, name))
		t.removeFromIndex = func() { delete(index, name) }
		index[name] = t
	}
	t.account.SetShare(a.share)
	return t
}
