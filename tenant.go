package connectionpool

import (
	"hash/maphash"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/codel"
	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/list"
)

// An address says which tenant a call is for.
type address[K comparable] struct {
	index  *index[K]
	key    K
	share  Share
	common K // what the key has in common with those that share its connections
	shares bool
}

// An index finds the manager's records by key. It is the one part of the
// manager's state that knows the key's type.
type index[K comparable] struct {
	tenants map[tenantKey[K]]*tenant
	kins    map[K]*kin
}

type tenantKey[K comparable] struct {
	key   K
	group string
}

var seed = maphash.MakeSeed()

func newIndex[K comparable]() *index[K] {
	return &index[K]{make(map[tenantKey[K]]*tenant), make(map[K]*kin)}
}

// tenant returns the record for a, which it makes if there is none.
func (a *address[K]) tenant(s *core) *tenant {
	t := a.index.tenants[tenantKey[K]{a.key, a.share.Group}]
	if t == nil {
		t = a.newTenant(s)
	}
	s.policy.SetShare(&t.account, fair.Share{Weight: a.share.Weight, Max: a.share.Max}, s.clock.Now())
	return t
}

func (a *address[K]) newTenant(s *core) *tenant {
	in, name, common := a.index, tenantKey[K]{a.key, a.share.Group}, a.common
	k := in.kins[common]
	if !a.shares {
		k = nil
	} else if k == nil {
		k = newKin(common, func() { delete(in.kins, common) })
		in.kins[common] = k
	}
	t := s.newTenant(a.key, maphash.Comparable(seed, name), s.groupNamed(name.group), k)
	t.unindex = func() { delete(in.tenants, name) }
	in.tenants[name] = t
	return t
}

// A tenant is the manager's record of one key in one group: its connections,
// its queue and its account. It exists only while it has something to remember.
type tenant struct {
	core    *core
	tallies []*tally // its own, the pool's, and its group's and kin's if it has them
	group   *group   // or nil
	kin     *kin     // or nil

	queue   list.List[waiter] // in order of arrival
	next    *waiter           // the first who has not been passed over
	parked  list.List[slot]   // idle or being checked, longest unused first
	awaited int               // its own checks and closes, which callers wait for rather than dial
	breaks  int               // connections found dead; each casts doubt on those then idle

	changedLink, lengthLink, heldLink list.Link[tenant]
	lruLinks                          [lruLevels]struct{ any, stranger list.Link[tenant] }
	alarm                             alarm.Alarm
	account                           fair.Account
	gauge                             codel.Gauge
	tally

	key       any
	hash      uint64
	unindex   func()
	slots     list.List[slot]
	trouble   trouble
	suspended bool
	// While a close of its own hangs, and until then, its idle connections are no use to others.
	slowUntil   alarm.Instant
	linedUpAt   alarm.Instant // when it began to wait for a switch
	vacantUntil alarm.Instant

	allLink, kinLink, warmingLink, failedLink, fullLink list.Link[tenant]
}

func (s *core) newTenant(key any, hash uint64, g *group, k *kin) *tenant {
	t := &tenant{core: s, key: key, hash: hash, group: g, kin: k, gauge: codel.New(s.cfg.QueueTarget, s.cfg.QueueInterval)}
	for _, link := range [...]*list.Link[tenant]{
		&t.changedLink, &t.lengthLink, &t.heldLink, &t.allLink, &t.kinLink, &t.warmingLink, &t.failedLink, &t.fullLink,
		&t.lruLinks[0].any, &t.lruLinks[0].stranger, &t.lruLinks[1].any, &t.lruLinks[1].stranger,
	} {
		link.Item = t
	}
	t.alarm.Ring = t.touch
	t.tallies = []*tally{&t.tally, &s.tally}
	var party *fair.Account
	if g != nil {
		t.tallies, party = append(t.tallies, &g.tally), g.account
	}
	if k != nil {
		t.tallies = append(t.tallies, &k.tally)
	}
	for _, n := range t.tallies {
		n.records++
	}
	s.policy.Open(&t.account, t, party, s.memory.Recall(hash, s.clock.Now()))
	t.suspended = s.controls.suspends(t)
	s.tenants.PushBack(&t.allLink)
	return t
}

func tenantOf(a *fair.Account) *tenant { return a.Owner.(*tenant) }

// coming counts the connections that t is about to have.
func (t *tenant) coming() int { return t.in[dialing] + t.in[switching] + t.inheriting }

// touch has t reviewed before the next decision.
func (t *tenant) touch() { t.core.changed.Add(&t.changedLink) }

// reached reports whether at has come. If not, t will be reviewed by then.
func (t *tenant) reached(at alarm.Instant) bool { return t.core.clock.ReachedOrSet(&t.alarm, at) }

// lendIdle serves t's queue from t's idle connections.
func (t *tenant) lendIdle() {
	for t.pending > 0 && t.in[idle] > 0 {
		c := t.nextIdle()
		check := c.needsCheck()
		if check && t.pending <= t.awaited {
			break
		}
		if t.holdBack() {
			return
		}
		if check {
			c.check(c.pinger.Ping, whileIdle)
		} else {
			c.lend()
		}
	}
	t.heldLink.Remove()
}

// keepVacant keeps the slot that t has just left from those who wait, one of whom
// might never give it back. A slot of the reserve is safe from them already.
func (t *tenant) keepVacant(until alarm.Instant) {
	s := t.core
	if until > s.clock.Now() && s.pending > t.pending && t.vacant == 0 && s.busy()+s.vacant < s.policy.Cap-s.cfg.Reserve {
		t.vacantUntil = until
		for _, n := range t.tallies {
			n.vacant++
		}
	}
}

// endVacancy frees the slot that was kept for t, which is first in line for it.
func (t *tenant) endVacancy() {
	for _, n := range t.tallies {
		n.vacant--
	}
	t.core.policy.Revoked(&t.account)
}

// review acts on t's deadlines, and tells the policy how t now stands.
func (t *tenant) review() {
	s := t.core
	if t.trouble.err != nil {
		t.expireTrouble()
	}
	if t.slowUntil != 0 && t.reached(t.slowUntil) {
		t.setSlow(0)
	}
	if t.vacant > 0 && (t.pending > 0 || t.reached(t.vacantUntil)) {
		t.endVacancy()
	}
	t.shed()
	t.trimToMax()

	needs := t.pending > t.coming()+t.awaited && !t.heldLink.Linked()
	// Dials start slowly, so that those that hang take one slot.
	may := t.open+t.inheriting < s.cfg.MaxPerDetails && t.coming() < max(1, t.connected()) && !t.suspended
	refused := may && !t.reached(t.nextDial())
	wants, switches := needs && may && !refused, false
	if t.kin != nil {
		wants, switches = t.kin.lineUp(t, wants)
	}
	enlist(&s.warming, &t.warmingLink, may && !refused && t.connected()+t.coming() < t.minimum)
	s.clock.Set(&t.alarm, s.policy.Update(&t.account, fair.State{
		Held: t.open + t.inheriting + t.vacant, Leaving: t.in[closing], Connected: t.connected(),
		Waiting: min(t.pending, 1), Wants: wants, Switches: switches,
	}, s.clock.Now()))
	t.changedLink.Remove()

	if t.group != nil {
		t.group.touch()
	}
	s.full.lineUp(t, needs && refused)
	switch {
	case t.open+t.pending+t.minimum+t.inheriting+t.vacant > 0:
		t.failedLink.Remove()
	case t.trouble.err != nil:
		t.rememberTrouble()
	default:
		t.forget()
	}
}

// enlist puts a link in l, where it keeps its place, or takes it out.
func enlist[T any](l *list.List[T], link *list.Link[T], in bool) {
	if in {
		l.Add(link)
	} else {
		link.Remove()
	}
}

func (t *tenant) forget() {
	s := t.core
	t.failedLink.Remove()
	t.allLink.Remove()
	s.clock.Clear(&t.alarm)
	t.unindex()
	if t.account.Promising() {
		s.memory.Note(t.hash, s.clock.Now())
	}
	for _, n := range t.tallies {
		n.records--
	}
	if t.group != nil && t.group.records == 0 {
		t.group.forget()
	}
	if t.kin != nil && t.kin.records == 0 {
		t.kin.forget()
	}
}

// mayTake returns from when t may have the slot of c, which is not on loan.
func (t *tenant) mayTake(c *slot, idleSince alarm.Instant) alarm.Instant {
	conn, may := fair.Conn{Arrived: c.openedAt, Idle: idleSince}, t.core.mayDial()
	if k := t.kin; c.sharedWith(t) {
		conn.Arrived, conn.Switches, conn.Surplus = c.switchedAt, &k.lane, k.surplus(t.core)
		may = t.core.policy.MaySwitch(&k.lane)
	}
	if !may || !t.mayWork(c) {
		return forever
	}
	return t.core.policy.MayTake(&t.account, &c.tenant.account, conn)
}
