package connectionpool

import (
	"hash/maphash"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/codel"
	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/list"
)

// A tenant is the manager's record of one tenantName. It owns that tenant's slots and its
// queue of callers, and exists only while it has one of those, a minimum or a recent failure.
//
// Only the manager's goroutine may touch it. After any change, call markChanged: the policy
// learns how a tenant stands only when it is reviewed.
type tenant struct {
	manager *manager
	identity
	account  fair.Account // counts its slots by state
	group    *group       // or nil
	sharedDB *sharedDB    // or nil

	slots   list.List[slot]
	idle    list.List[slot] // those that are idle or being checked, longest unused first
	awaited int             // its checks and closes that callers wait for, instead of dialing
	deaths  int             // connections found dead; each casts doubt on those then idle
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

// newTenant makes a record. hash stands for its name, and g may be nil.
func (m *manager) newTenant(id identity, hash uint64, g *group) *tenant {
	t := &tenant{
		manager: m, identity: id, group: g, sharedDB: m.sharedDBOf(id),
		overload: codel.New(m.cfg.QueueTarget, m.cfg.QueueInterval), counters: counters{pool: &m.counters},
	}
	t.allLink.Item, t.changedLink.Item, t.lengthLink.Item, t.backoffLink.Item, t.crowdedOutLink.Item = t, t, t, t, t
	t.lruLinks[poolLevel].Item, t.lruLinks[groupLevel].Item = t, t
	t.alarm.Ring = t.markChanged
	t.lrus[poolLevel] = &m.idle

	var groupAccount *fair.Account
	if g != nil {
		g.tenants++
		groupAccount, t.lrus[groupLevel] = g.account, &g.idle
	}
	var dbAccount *fair.SharedDB
	if db := t.sharedDB; db != nil {
		db.tenants++
		dbAccount, t.lrus[sharedDBLevel] = db.account, &db.idle
	}
	t.account.Record, t.account.Listens = t, id.listens()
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

// An address says which tenant a call is for. It is worked out on the caller's goroutine.
type address[K comparable] struct {
	key          K
	share        Share
	placement    lend.Placement
	migration    bool // the call comes from WithDB
	passesPauses bool
	stack        *frames.Stack
	waitOnly     bool // the call's context bounds only the wait
	// resumes is how many pauses had ended before the address was worked out. After one more,
	// the tenant may have moved. It is ignored unless checksResumes is set.
	resumes       uint64
	checksResumes bool
}

// A tenantName is what tells tenants apart. Calls share a queue and connections only if
// all of it is equal.
type tenantName[K comparable] struct {
	key       K
	group     string
	placement lend.Placement
}

// A tenantIndex is the map from names to tenants, and so to their idle connections. It is the
// one part of the manager's state that knows the key's type.
type tenantIndex[K comparable] map[tenantName[K]]*tenant

var hashSeed = maphash.MakeSeed()

// find returns the tenant at a, which it makes if there is none. It runs on the manager's goroutine.
func (index tenantIndex[K]) find(m *manager, a *address[K]) *tenant {
	if a.passesPauses && m.paused.any() && m.paused.cover(a.identity()) {
		a.placement.Migration = true
	}
	t := index[tenantName[K]{a.key, a.share.Group, a.placement}]
	if t == nil {
		t = index.add(m, a)
	}
	t.account.SetShare(fair.Share{Weight: a.share.Weight, Max: a.share.Max})
	return t
}

func (index tenantIndex[K]) add(m *manager, a *address[K]) *tenant {
	name := tenantName[K]{a.key, a.share.Group, a.placement}
	t := m.newTenant(a.identity(), maphash.Comparable(hashSeed, name), m.groupNamed(name.group))
	t.removeFromIndex = func() { delete(index, name) }
	index[name] = t
	return t
}

func (a *address[K]) identity() identity {
	id := identity{key: a.key, placement: a.placement}
	id.details, _ = id.key.(Details)
	return id
}

// An identity is who a tenant is. It never changes, so any goroutine may read a copy.
type identity struct {
	key       any     // of the ConnectionManager's type K
	details   Details // the same, if K is Details; else zero
	placement lend.Placement
}

func (id identity) listens() bool { return id.placement.Use == lend.Listening }
