package fair

// The tests of each row of the table in DESIGN.md, in its order.

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestRank(t *testing.T) {
	b := newBooks(20, 0)
	rich, first, second := b.tenant(), b.tenant(), b.tenant()
	b.healthy(rich, 4)
	b.healthy(first, 2)
	b.healthy(second, 2)
	for _, a := range []*Account{rich, first, second} {
		b.queue(a, 10)
	}
	assert.Same(t, first, b.firstInLine(b.Line())[0])
	rich.SetShare(Share{Weight: 3})
	b.queue(rich, 10)
	assert.Same(t, rich, b.firstInLine(b.Line())[0])
}

func TestATenantThatIsServedGoesBehindItsEquals(t *testing.T) {
	b := newBooks(20, 0)
	first := b.queue(b.tenant(), 5)
	b.pass(ms)
	second := b.queue(b.tenant(), 5)
	b.Enter(b.dialing(first), Free) // its dial fails
	b.queue(first, 5)
	assert.Same(t, second, b.firstInLine(b.Line())[0])
}

func TestATenantThatAwaitsItsOwnDialsBlocksNobody(t *testing.T) {
	b := newBooks(20, 0)
	first, second := b.tenant(), b.openIn(b.OpenGroup(1), nil)
	first.SetShare(Share{Weight: 100})
	for range unansweredDials {
		b.dialing(first)
	}
	b.dialing(second)
	demand := Demand{Callers: 10, FirstCall: b.now, FirstUnserved: b.now}
	b.pass(2 * typicalDial)
	b.Update(first, demand)
	b.Update(second, demand)
	assert.Same(t, first, b.firstInLine(b.Line())[0])
	taker, _ := b.NextDial()
	assert.Same(t, second, taker)
}

func TestAGroupThatIsServedGoesBehindItsEquals(t *testing.T) {
	b := newBooks(20, 0)
	group := b.OpenGroup(1)
	served := b.queue(b.openIn(group, nil), 1)
	b.queue(b.openIn(group, nil), 1)
	b.pass(ms)
	other := b.queue(b.tenant(), 1)
	b.Enter(b.dialing(served), Free)
	b.queue(served, 1)
	assert.Same(t, other, b.firstInLine(b.Line())[0])
}

func TestArrivalRank(t *testing.T) {
	for _, free := range []bool{true, false} {
		b := newBooks(20, 0)
		db := b.NewSharedDB(free)
		flood, busy, light := b.openIn(nil, db), b.openIn(nil, db), b.openIn(nil, db)
		b.healthy(flood, 15)
		b.healthy(busy, 5)
		b.queue(busy, 5)
		b.pass(ms)
		b.queue(light, 1)
		b.Update(flood, Demand{Callers: 100, FirstCall: 0})
		assert.Equal(t, []*Account{busy, light}, b.firstInLine(db.Line()), "the flood is over its share, and stands behind the busy one")
	}
}

func TestStuckAt(t *testing.T) {
	b := newBooks(20, 0)
	a := b.tenant()
	b.lent(a, 1)
	b.queue(a, 1)
	assert.Equal(t, b.now+2*dial, b.stuckAt(a))
	assert.Equal(t, 1, a.working())
	b.pass(2 * dial)
	b.Update(a, a.demand)
	assert.Zero(t, a.working())
}

func TestRevoke(t *testing.T) {
	b := newBooks(20, 0)
	other, delayed, promised := b.queue(b.tenant(), 1), b.tenant(), new(Slot)
	b.Grant(promised, delayed, true)
	b.Revoke(promised)
	assert.Same(t, other, b.firstInLine(b.Line())[0])
	b.queue(delayed, 1)
	assert.Same(t, delayed, b.firstInLine(b.Line())[0])

	b.pass(ms)
	b.Enter(b.dialing(delayed), Free)
	b.queue(delayed, 1)
	assert.Same(t, other, b.firstInLine(b.Line())[0], "only until it has been served")
}

func TestFirstToTake(t *testing.T) {
	b := newBooks(20, 0)
	spare := b.idle(b.tenant())
	b.pass(recentUseWindow)
	idle, taker := Candidates{LeastRecentTenant: b.idle(b.tenant()), LongestUnused: spare}, b.queue(b.tenant(), 1)
	b.queue(b.tenant(), 1)
	first, _ := b.firstToTake(taker, idle)
	assert.Same(t, spare, first, "the other has just been used")
	b.pass(recentUseWindow)
	first, _ = b.firstToTake(taker, idle)
	assert.Same(t, idle.LeastRecentTenant, first)
}

func TestEvensOut(t *testing.T) {
	b := newBooks(20, 0)
	taker, owner := b.tenant(), b.tenant()
	b.healthy(taker, 3)
	s := b.healthy(owner, 4)
	assert.False(t, byDial(taker).evensOut(s))
	b.lent(owner, 1)
	assert.True(t, byDial(taker).evensOut(s))
	owner.SetShare(Share{Weight: 2})
	assert.False(t, byDial(taker).evensOut(s))
}

func TestClaimAt(t *testing.T) {
	b := newBooks(16, 0)
	s, poor := b.idle(b.tenant()), b.tenant()
	b.healthy(s.account, 9)
	assert.Zero(t, b.claimAt(byDial(poor), s))

	ofThree := b.idle(b.tenant())
	b.healthy(ofThree.account, 2)
	assert.Zero(t, b.claimAt(byDial(poor), ofThree))
	b.dialing(b.tenant())
	b.dialing(b.tenant())
	assert.Equal(t, b.now+2*dial, b.claimAt(byDial(poor), ofThree), "an eighth of the cap is moving")
	assert.Zero(t, b.claimAt(byDial(poor), s), "its owner has more than half")
}

func TestTurnEndsAt(t *testing.T) {
	b := newBooks(20, 0)
	s, taker := b.idle(b.tenant()), b.tenant()
	assert.Equal(t, b.now+dial/2, byDial(taker).turnEndsAt(s), "its owner has no callers")
	b.queue(s.account, 1)
	assert.Equal(t, b.now+2*dial, byDial(taker).turnEndsAt(s))
	s.account.SetShare(Share{Weight: 3})
	assert.Equal(t, b.now+6*dial, byDial(taker).turnEndsAt(s))
	b.healthy(taker, 1)
	assert.Equal(t, Never, byDial(taker).turnEndsAt(s))
}

func TestSwitchesServeUntil(t *testing.T) {
	b := newBooks(20, 0)
	db := b.NewSharedDB(false)
	b.lent(b.openIn(nil, db), 1)
	a, elsewhere := b.queue(b.openIn(nil, db), 1), b.idle(b.tenant())
	assert.Equal(t, b.now+2*dial, b.switchesServeUntil(a))
	assert.Equal(t, Never, byDial(a).turnEndsAt(elsewhere))
	assert.Zero(t, b.switchesServeUntil(b.queue(b.openIn(nil, b.NewSharedDB(false)), 1)), "its database has no session")
}

func TestMayMakeRoom(t *testing.T) {
	b := newBooks(20, 0)
	s, taker := b.idle(b.tenant()), b.tenant()
	assert.True(t, b.MayMakeRoom(taker, s))
	b.queue(s.account, 1)
	assert.False(t, b.MayMakeRoom(taker, s))
	b.pass(2 * dial)
	assert.True(t, b.MayMakeRoom(taker, s))
}

func TestReserveAllows(t *testing.T) {
	b := newBooks(6, 2)
	first, second := b.tenant(), b.tenant()
	s := b.healthy(first, 2)
	b.healthy(second, 2)
	assert.False(t, b.ReserveAllows(first))
	assert.True(t, b.ReserveAllows(b.tenant()), "the reserve is for it")
	assert.False(t, b.MayUseOwn(second))
	b.giveBack(s)
	assert.False(t, b.MayUseOwn(first), "another was held back before it")
	assert.Same(t, second, b.NextHeldBack())
}

func TestAMinimumGetsOnlyWhatNoCallerCanUse(t *testing.T) {
	b := newBooks(20, 0)
	warm, calling := b.tenant(), b.tenant()
	b.Update(warm, Demand{Minimum: 1})
	b.queue(calling, 1)
	next, _ := b.NextDial()
	assert.Same(t, calling, next)
	b.Update(calling, Demand{})
	next, _ = b.NextDial()
	assert.Same(t, warm, next)
}

func TestSetCap(t *testing.T) {
	b := newBooks(20, 3)
	for limit, want := range map[int]int{40: 3, 20: 3, 12: 3, 8: 2, 4: 1, 2: 1, 1: 0} {
		assert.Equal(t, want, b.reserveUnder(limit), "cap %d", limit)
	}

	b = newBooks(30, 3)
	s := b.lent(b.tenant(), 23)
	b.setCap(13, 25)
	assert.Equal(t, 25, b.Usable())
	b.setCap(13, 29)
	assert.Equal(t, 26, b.Usable())
	b.giveBack(s)
	assert.Equal(t, 25, b.Usable())
	b.setCap(13, 13)
	assert.Equal(t, 13, b.Usable())
}

func TestPatientUntil(t *testing.T) {
	b := newBooks(20, 0)
	a := b.tenant()
	assert.Zero(t, b.patientUntil(byDial(b.queue(a, 1))), "it has nothing to wait for")
	b.healthy(a, 2)
	a.usualLoan = 10 * ms
	assert.Equal(t, b.now+dial, b.patientUntil(byDial(b.queue(a, 3))))
	assert.Equal(t, b.now+dial/2, b.patientUntil(byDial(b.queue(a, 30))))
}

func TestAwaitsOwnDialUntil(t *testing.T) {
	b := newBooks(20, 0)
	a := b.queue(b.tenant(), 5)
	s := b.dialing(a)
	assert.Equal(t, b.now+typicalDial, b.awaitsOwnDialUntil(a))
	b.Dialed(s, dial, false)
	b.Enter(s, InUse)
	assert.Zero(t, b.awaitsOwnDialUntil(a))
	b.dialing(a)
	assert.Equal(t, b.now+dial/2, b.awaitsOwnDialUntil(a))
}

func TestAwaitsOwnLoansUntil(t *testing.T) {
	b := newBooks(20, 0)
	a := b.tenant()
	b.healthy(a, 1)
	assert.Zero(t, b.awaitsOwnLoansUntil(b.queue(a, 3)), "nobody else dials")
	b.dialing(b.tenant())
	b.dialing(b.tenant())
	assert.Equal(t, b.now+dial, b.awaitsOwnLoansUntil(a))
	a.usualLoan = dial
	assert.Zero(t, b.awaitsOwnLoansUntil(a), "a dial is as quick as its loans")
}

func TestJustUsedUntil(t *testing.T) {
	b := newBooks(20, 0)
	s, taker := b.idle(b.tenant()), b.queue(b.tenant(), 5)
	assert.Zero(t, b.justUsedUntil(byDial(taker), s), "it has nothing, and is alone in line")
	b.queue(b.tenant(), 1)
	assert.Equal(t, b.now+dial/2, b.justUsedUntil(byDial(taker), s))
	b.healthy(taker, 1)
	assert.Equal(t, b.now+dial, b.justUsedUntil(byDial(taker), s))
	for range 6 {
		b.Enter(s, InUse)
		b.giveBack(s)
	}
	assert.True(t, b.OftenUsed(s))
	assert.Equal(t, b.now+12*dial, b.justUsedUntil(byDial(taker), s))
	assert.Equal(t, b.now+recentUseWindow, b.justUsedUntil(move{taker: taker, cost: time.Second}, s))
}

func TestTenantLimit(t *testing.T) {
	b := newBooks(20, 0)
	a := b.tenant()
	s := b.lent(a, 16)
	assert.Zero(t, b.holdOutOfLine(a), "it is the only tenant")
	b.ApplyDefaultLimit()
	assert.Equal(t, AtTenantLimit, b.holdOutOfLine(a).reason)
	b.giveBack(s)
	b.giveBack(b.slots[0])
	assert.Equal(t, AtTenantLimit, b.holdOnOwn(a).reason, "14 are busy")
	b.giveBack(b.slots[1])
	assert.Zero(t, b.holdOnOwn(a))

	for limit, want := range map[int]int{4: Unlimited, 5: 4, 6: 4, 8: 6, 20: 14, 30: 20} {
		b.setCap(limit, limit)
		assert.Equal(t, want, b.TenantLimit(), "cap %d", limit)
	}
	for busy := 5; busy < 100; busy++ {
		b.setCap(b.CapFor(busy), Unlimited)
		assert.Equal(t, busy, b.TenantLimit())
		b.setCap(b.CapFor(busy)-1, Unlimited)
		assert.Less(t, b.TenantLimit(), busy)
	}
}

func TestATenantThatHasNotBeenReachedGetsFewDials(t *testing.T) {
	b := newBooks(8, 0)
	a, other := b.tenant(), b.tenant()
	b.dialing(a)
	assert.Zero(t, b.holdInLine(a, nil))
	b.dialing(a)
	assert.Equal(t, hold{Coming, b.now + 10*time.Second}, b.holdInLine(a, nil))

	b.idle(b.tenant())
	b.dialing(other)
	b.dialing(b.tenant())
	assert.Equal(t, hold{Coming, Never}, b.holdInLine(other, nil), "half of the cap is dialing")
	assert.Zero(t, b.holdInLine(b.tenant(), nil), "only three tenants are being dialed")
}

func TestExpected(t *testing.T) {
	b := newBooks(20, 0)
	a := b.tenant()
	b.dialing(a)
	assert.Equal(t, 1, b.Expected(a))
	b.pass(overlongAfter)
	assert.Zero(t, b.Expected(a))
	b.dialing(a)
	assert.Equal(t, 2, b.Expected(a), "one further dial is enough")
}

func TestHalfDialing(t *testing.T) {
	b := newBooks(20, 0)
	known := b.tenant()
	b.idle(known)
	for range 10 {
		b.dialing(b.tenant())
	}
	assert.Equal(t, hold{HalfDialing, b.now + recentUseWindow}, b.holdInLine(b.tenant(), nil))
	assert.Zero(t, b.holdInLine(known, nil))
	b.Dialed(b.slots[1], dial, false)
	assert.Zero(t, b.holdInLine(b.tenant(), nil), "one has answered")
}

func TestATenantThatHasLeftIsRememberedAsReached(t *testing.T) {
	b := newBooks(20, 0)
	reopen := func(hash uint64) *Account {
		a := new(Account)
		b.OpenTenant(a, hash, nil, nil)
		return a
	}
	visit := func() uint64 {
		a := b.tenant()
		b.Enter(b.idle(a), Free)
		b.Close(a)
		return a.hash
	}
	forgotten := visit()
	for range rememberedTenants {
		visit()
	}
	remembered := visit()
	for range rememberedTenants {
		visit()
	}
	assert.True(t, reopen(remembered).reached())
	assert.False(t, reopen(forgotten).reached())
	assert.LessOrEqual(t, len(b.memory.newer)+len(b.memory.older), 2*rememberedTenants)
}

func TestManyDials(t *testing.T) {
	for limit, most := range map[int]int{100: 32, 400: 100} {
		b := newBooks(limit, 0)
		for range most {
			assert.Zero(t, b.holdOnDials())
			b.dialing(b.tenant())
		}
		assert.Equal(t, hold{ManyDials, b.now + time.Second}, b.holdOnDials())
		b.pass(time.Second)
		assert.Zero(t, b.holdOnDials())
	}
}

// The rest are not rules, but records that the rules rely on.

func TestAPromisedSlotIsDialedOnlyWithinTheLimits(t *testing.T) {
	b := newBooks(3, 0)
	a := b.tenant()
	a.SetShare(Share{Max: 2})
	b.lent(a, 1)
	b.Grant(new(Slot), a, true)
	assert.True(t, b.MayDialPromised(a))
	a.SetShare(Share{Max: 1})
	assert.False(t, b.MayDialPromised(a), "its Max has been lowered meanwhile")
	a.SetShare(Share{})
	b.setCap(1, 1)
	assert.False(t, b.MayDialPromised(a), "the cap has")
}

func TestATenantWhoseDialHangsIsNoLongerKnownToConnect(t *testing.T) {
	b := newBooks(20, 0)
	a := b.tenant()
	b.Enter(b.lent(a, 1), Free)
	hanging := b.dialing(a)
	assert.True(t, a.reached())
	b.pass(overlongAfter)
	b.Enter(hanging, Free)
	assert.False(t, a.reached())
}

func TestASharedDatabaseForgetsAGroupWithItsLastTenant(t *testing.T) {
	b := newBooks(20, 0)
	group, db := b.OpenGroup(1), b.NewSharedDB(true)
	first, second := b.openIn(group, db), b.openIn(group, db)
	assert.False(t, first.inLine(), "before it has asked for anything")
	b.Close(first)
	assert.Len(t, db.groups, 1)
	b.Close(second)
	assert.Empty(t, db.groups)
}
