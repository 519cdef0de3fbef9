package fair

// One test for each row of the table in DESIGN.md, in its order.

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestRank(t *testing.T) {
	b := newBooks(20, 0)
	rich, first, second := b.known(nil), b.known(nil), b.known(nil)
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

func TestArrivalRank(t *testing.T) {
	for _, free := range []bool{true, false} {
		b := newBooks(20, 0)
		db := b.NewSharedDB(free)
		flood, busy, light := b.known(db), b.known(db), b.known(db)
		b.healthy(flood, 15)
		b.healthy(busy, 5)
		b.queue(busy, 5)
		b.pass(ms)
		b.queue(light, 1)
		b.Update(flood, Demand{Callers: 100, FirstCall: 0, MayDial: true})
		assert.Equal(t, []*Account{busy, light}, b.firstInLine(db.Line()), "the flood is over its share, and stands behind the busy one")
	}
}

func TestFirstInLinePutsThoseAtHalfLast(t *testing.T) {
	b := newBooks(20, 0)
	for range 10 {
		b.dialing(b.newcomer(nil))
	}
	dark, busy := b.queue(b.newcomer(nil), 1), b.known(nil)
	b.healthy(busy, 5)
	b.queue(busy, 10)
	assert.Equal(t, []*Account{busy, dark}, b.firstInLine(b.Line()))
}

func TestStuckAt(t *testing.T) {
	b := newBooks(20, 0)
	a := b.known(nil)
	b.lent(a, 1)
	b.queue(a, 1)
	assert.Equal(t, b.now+2*dial, b.stuckAt(a))
	assert.Equal(t, 1, a.working())
	b.pass(2 * dial)
	b.Update(a, a.demand)
	assert.Zero(t, a.working())
}

func TestCountTiedUp(t *testing.T) {
	b := newBooks(20, 0)
	a := b.known(nil)
	s := b.lent(a, 6)
	assert.Equal(t, 6, b.countTiedUp(a), "none has come back")
	b.giveBack(s)
	assert.Zero(t, b.countTiedUp(a))
	b.pass(overlongAfter)
	assert.Equal(t, 5, b.countTiedUp(a), "they are overlong")

	b.Returned(b.slots[0], overlongAfter, false)
	b.Enter(b.slots[0], Closing)
	assert.Equal(t, 5, b.countTiedUp(a), "a loan that was cut short frees nothing until it has closed")

	slow := b.known(nil)
	b.healthy(slow, 4)
	slow.usualLoan = time.Second
	assert.Equal(t, 4, b.countTiedUp(slow))
}

func TestIsNew(t *testing.T) {
	b := newBooks(20, 0)
	busy, seldom := b.newcomer(nil), b.newcomer(nil)
	for range loansToBeKnown {
		assert.True(t, busy.isNew())
		b.idle(busy)
	}
	assert.False(t, busy.isNew())

	b.Enter(b.idle(seldom), Free)
	b.Close(seldom)
	b.pass(time.Minute)
	again := new(Account)
	b.OpenTenant(again, seldom.hash, nil, nil)
	assert.False(t, b.queue(again, 1).isNew(), "it is remembered, and has come back")

	b.Close(again)
	b.pass(rememberFor)
	forgotten := new(Account)
	b.OpenTenant(forgotten, seldom.hash, nil, nil)
	assert.True(t, b.queue(forgotten, 1).isNew())
}

func TestBlame(t *testing.T) {
	b := newBooks(20, 0)
	for range 5 {
		b.dialing(b.newcomer(nil))
	}
	fresh, known := b.newcomer(nil), b.known(nil)
	assert.Equal(t, 5, fresh.blame(known))
	assert.Zero(t, fresh.blame(b.newcomer(nil)))
	assert.Zero(t, known.blame(fresh))

	db := b.NewSharedDB(false)
	assert.Zero(t, b.newcomer(db).blame(b.known(db)), "the dials hang elsewhere")

	b.lent(known, 2)
	b.pass(overlongAfter)
	assert.Equal(t, 7, known.blame(nil))

	sudden := b.known(nil)
	b.lent(sudden, 2)
	assert.Equal(t, 2, sudden.blame(nil))
	b.lent(sudden, 1)
	assert.Equal(t, 10, sudden.blame(nil), "three unanswered loans count with the rest before any is overlong")
}

func TestProtection(t *testing.T) {
	for tiedUp, want := range map[int]time.Duration{2: 0, 6: unusedAfter / 16, 10: unusedAfter, 15: unusedAfter} {
		b := newBooks(20, 0)
		taker := b.known(nil)
		b.lent(taker, tiedUp)
		assert.Equal(t, want, b.protection(taker, b.known(nil)), "%d tied up", tiedUp)
	}
}

func TestLeavesRoomAt(t *testing.T) {
	b := newBooks(20, 0)
	hung := b.known(nil)
	for range 3 {
		b.idle(b.known(nil))
	}
	b.lent(hung, 10)
	assert.Zero(t, b.leavesRoomAt(hung, nil))
	b.lent(hung, 1)
	assert.Equal(t, b.now+unusedAfter, b.leavesRoomAt(hung, nil), "6 are for the three, and 3 for newcomers")
	b.pass(unusedAfter)
	assert.Zero(t, b.leavesRoomAt(hung, nil))
}

func TestEvictionOrder(t *testing.T) {
	b := newBooks(20, 0)
	spare := b.idle(b.known(nil))
	b.pass(unusedAfter / 2)
	idle := Candidates{LeastRecentTenant: b.idle(b.known(nil)), LongestUnused: spare}
	assert.Same(t, idle.LeastRecentTenant, b.evictionOrder(idle)[0])
	b.pass(unusedAfter / 2)
	assert.Same(t, spare, b.evictionOrder(idle)[0])
}

func TestPatientUntil(t *testing.T) {
	b := newBooks(20, 0)
	s, a := b.idle(b.known(nil)), b.known(nil)
	assert.Zero(t, b.byDial(b.queue(a, 1), s).patientUntil(), "it has nothing to wait for")
	b.healthy(a, 2)
	a.usualLoan = 10 * ms
	assert.Equal(t, b.now+dial, b.byDial(b.queue(a, 3), s).patientUntil())
	assert.Equal(t, b.now+dial/4, b.byDial(b.queue(a, 30), s).patientUntil())
}

func TestJustUsedUntil(t *testing.T) {
	b := newBooks(20, 0)
	s, taker := b.idle(b.known(nil)), b.queue(b.known(nil), 5)
	assert.Zero(t, b.justUsedUntil(b.byDial(taker, s)), "it has nothing, and is alone in line")
	b.queue(b.known(nil), 1)
	assert.Equal(t, b.now+dial/2, b.justUsedUntil(b.byDial(taker, s)))
	b.healthy(taker, 1)
	assert.Equal(t, b.now+dial, b.justUsedUntil(b.byDial(taker, s)))
	for range 6 {
		b.Enter(s, InUse)
		b.giveBack(s)
	}
	assert.True(t, b.OftenUsed(s))
	assert.Equal(t, b.now+keptMoves*dial, b.justUsedUntil(b.byDial(taker, s)))
}

func TestClaimAt(t *testing.T) {
	b := newBooks(16, 0)
	s, poor, hung := b.idle(b.known(nil)), b.known(nil), b.known(nil)
	b.healthy(s.account, 9)
	b.lent(hung, 2)
	assert.Zero(t, b.claimAt(b.byDial(poor, s)))
	assert.Equal(t, Never, b.claimAt(b.byDial(hung, s)), "its loans do not come back")

	ofThree := b.idle(b.known(nil))
	b.healthy(ofThree.account, 2)
	assert.Zero(t, b.claimAt(b.byDial(poor, ofThree)))
	b.dialing(b.known(nil))
	b.dialing(b.known(nil))
	assert.Equal(t, Never, b.claimAt(b.byDial(poor, ofThree)), "an eighth of the cap is moving")
	assert.Zero(t, b.claimAt(b.byDial(poor, s)), "its owner has more than half")
}

func TestEvensOut(t *testing.T) {
	b := newBooks(20, 0)
	taker, owner := b.known(nil), b.known(nil)
	b.healthy(taker, 3)
	s := b.healthy(owner, 4)
	assert.False(t, b.byDial(taker, s).evensOut())
	b.lent(owner, 1)
	assert.True(t, b.byDial(taker, s).evensOut())
	owner.SetShare(Share{Weight: 2})
	assert.False(t, b.byDial(taker, s).evensOut())
}

func TestTurnEndsAt(t *testing.T) {
	b := newBooks(20, 0)
	s, taker := b.idle(b.known(nil)), b.known(nil)
	assert.Equal(t, b.now+dial/2, b.byDial(taker, s).turnEndsAt(), "its owner has no callers")
	b.queue(s.account, 1)
	assert.Equal(t, b.now+2*dial, b.byDial(taker, s).turnEndsAt())
	s.account.SetShare(Share{Weight: 3})
	assert.Equal(t, b.now+6*dial, b.byDial(taker, s).turnEndsAt())
	b.healthy(taker, 1)
	assert.Equal(t, Never, b.byDial(taker, s).turnEndsAt())
}

func TestSwitchesServeUntil(t *testing.T) {
	b := newBooks(20, 0)
	db := b.NewSharedDB(false)
	b.lent(b.known(db), 1)
	a, elsewhere := b.queue(b.known(db), 1), b.idle(b.known(nil))
	assert.Equal(t, b.now+2*dial, b.switchesServeUntil(a))
	assert.Equal(t, Never, b.byDial(a, elsewhere).turnEndsAt())
	assert.Zero(t, b.switchesServeUntil(b.queue(b.known(b.NewSharedDB(false)), 1)), "its database has no session")
}

func TestRampAllows(t *testing.T) {
	b := newBooks(100, 0)
	dials := func(a *Account, connections int) (n int) {
		for b.lent(a, connections); a.rampAllows(); n++ {
			b.dialing(a)
		}
		return n
	}
	assert.Equal(t, 1, dials(b.known(nil), 0))
	assert.Equal(t, 8, dials(b.known(nil), 2))
	assert.Equal(t, 2, dials(b.newcomer(nil), 2))
}

func TestReviewMove(t *testing.T) {
	b := newBooks(20, 0)
	s := b.dialing(b.known(nil))
	assert.Equal(t, b.now+2*dial, b.ReviewMove(s))
	assert.Equal(t, 1, b.dials[firstSlot].Moving())
	b.pass(2 * dial)
	assert.Equal(t, Never, b.ReviewMove(s))
	assert.Zero(t, b.dials[firstSlot].Moving())
}

func TestRevoke(t *testing.T) {
	b := newBooks(20, 0)
	other, delayed, promised := b.queue(b.known(nil), 1), b.known(nil), new(Slot)
	b.Grant(promised, delayed, true)
	b.Revoke(promised)
	assert.Same(t, other, b.firstInLine(b.Line())[0])
	b.queue(delayed, 1)
	assert.Same(t, delayed, b.firstInLine(b.Line())[0])
}

func TestMustWait(t *testing.T) {
	b := newBooks(6, 2)
	first, second := b.known(nil), b.known(nil)
	s := b.healthy(first, 2)
	b.healthy(second, 2)
	assert.True(t, b.MustWait(first))
	assert.False(t, b.MustWait(b.known(nil)), "the reserve is for it")
	b.SetHeldBack(second, true)
	b.giveBack(s)
	assert.True(t, b.MustWait(first), "another was held back before it")
	assert.Same(t, second, b.NextHeldBack())
}

func TestReserveUnder(t *testing.T) {
	b := newBooks(20, 3)
	for limit, want := range map[int]int{40: 3, 20: 3, 12: 3, 8: 2, 4: 1, 2: 1, 1: 0} {
		assert.Equal(t, want, b.reserveUnder(limit), "cap %d", limit)
	}
}

func TestUsable(t *testing.T) {
	b := newBooks(30, 3)
	s := b.lent(b.known(nil), 23)
	b.setCap(13, 25)
	assert.Equal(t, 25, b.Usable())
	b.setCap(13, 29)
	assert.Equal(t, 26, b.Usable())
	b.giveBack(s)
	assert.Equal(t, 25, b.Usable())
	b.setCap(13, 13)
	assert.Equal(t, 13, b.Usable())
}

func TestNextBelowMinimum(t *testing.T) {
	b := newBooks(20, 0)
	warm, calling := b.known(nil), b.known(nil)
	b.Update(warm, Demand{Minimum: 1, MayDial: true})
	b.queue(calling, 1)
	next, _ := b.NextDial()
	assert.Same(t, calling, next)
	b.Update(calling, Demand{})
	next, _ = b.NextDial()
	assert.Same(t, warm, next)
}

func TestMayMakeRoom(t *testing.T) {
	b := newBooks(20, 0)
	s, taker := b.idle(b.known(nil)), b.known(nil)
	assert.True(t, b.MayMakeRoom(taker, s))
	b.queue(s.account, 1)
	assert.False(t, b.MayMakeRoom(taker, s))
	b.pass(2 * dial)
	assert.True(t, b.MayMakeRoom(taker, s))
}
