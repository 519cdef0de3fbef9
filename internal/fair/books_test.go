package fair

import (
	"slices"
	"time"
)

const (
	ms   = time.Millisecond
	dial = 20 * ms
)

// books plays the manager's part for the tests of single rules.
type books struct {
	*Policy
	slots []*Slot
}

func newBooks(limit, reserve int) *books {
	b := &books{Policy: New(Limits{Cap: limit, Reserve: reserve, PerTenant: Unlimited, Dials: Unlimited, DialTimeout: 10 * time.Second})}
	b.Advance(time.Hour)
	b.dials.add(dial)
	return b
}

func (b *books) pass(d time.Duration) { b.Advance(b.now + d) }

// openIn opens the account of a tenant that the pool has never seen. group and db may be nil.
func (b *books) openIn(group *Account, db *SharedDB) *Account {
	a := new(Account)
	b.OpenTenant(a, b.nextInSequence()<<40, group, db)
	return a
}

func (b *books) tenant() *Account { return b.openIn(nil, nil) }

func (b *books) dialing(a *Account) *Slot {
	s := new(Slot)
	b.Grant(s, a, false)
	b.slots = append(b.slots, s)
	return s
}

// lent gives a so many new connections, lends them, and returns the last.
func (b *books) lent(a *Account, n int) (s *Slot) {
	for range n {
		s = b.dialing(a)
		b.Dialed(s, dial, true)
		b.Enter(s, InUse)
	}
	return s
}

func (b *books) giveBack(s *Slot) *Slot {
	b.Returned(s, b.now-s.usedAt, true)
	b.Enter(s, Idle)
	return s
}

// idle gives a a connection that it has just used.
func (b *books) idle(a *Account) *Slot { return b.giveBack(b.lent(a, 1)) }

// healthy gives a so many busy connections, one of which has just come back and been lent again.
func (b *books) healthy(a *Account, n int) *Slot {
	s := b.giveBack(b.lent(a, n))
	b.Enter(s, InUse)
	return s
}

// queue has so many callers of a begin to wait.
func (b *books) queue(a *Account, callers int) *Account {
	b.Asked(a)
	b.Update(a, Demand{Callers: callers, FirstCall: b.now, FirstUnserved: b.now})
	return a
}

func byDial(taker *Account) move { return move{taker: taker, cost: dial} }

func (b *books) setCap(slots, ceiling int) { b.SetCap(slots, ceiling, slices.Values(b.slots)) }
