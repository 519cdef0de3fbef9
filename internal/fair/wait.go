package fair

import (
	"cmp"
	"time"
)

// This file has every reason for which a caller may wait beside a free slot or an idle connection.

// A Reason says why a tenant's callers wait. docs/sharing.md explains each to users.
type Reason uint8

// The reasons. The comments give their numbers in the manual's list.
const (
	NoReason      Reason = iota
	AllInUse             // no slot is free, and no connection is idle
	Paused               // 1
	BackingOff           // 1
	AtTenantLimit        // 1
	AtShareMax           // 1
	InReserve            // 1
	AtDialLimit          // 1
	Coming               // 2
	JustUsed             // 3
	HalfDialing          // 4
	ManyDials            // 5
	Reasons
)

// A hold keeps a tenant from a slot until some time, unless something changes first.
// The zero hold keeps nobody.
type hold struct {
	reason Reason
	until  Instant
}

// holdUntil returns a hold, which is zero if its time has passed.
func (p *Policy) holdUntil(reason Reason, until Instant) hold {
	if until <= p.now {
		return hold{}
	}
	return hold{reason, until}
}

// Why returns the reason for which the callers of tenant a wait. It asks the functions
// that make the decisions, so the two cannot differ.
func (p *Policy) Why(a *Account) Reason {
	if a.outOfLine != NoReason {
		return a.outOfLine
	}
	switch reason := p.holdInLine(a, nil).reason; {
	case reason != AtShareMax && p.pool.Busy() >= p.Usable():
		return AllInUse
	case reason != NoReason:
		return reason
	case p.patientUntil(p.moveTo(a, a.bySwitches)) > p.now:
		return Coming
	}
	return JustUsed
}

// holdOutOfLine returns what keeps tenant a from asking for another slot.
func (p *Policy) holdOutOfLine(a *Account) hold {
	switch {
	case a.demand.Barred != NoReason:
		return hold{a.demand.Barred, Never}
	case a.held >= p.limits.PerTenant, p.atTenantLimit(a):
		return hold{AtTenantLimit, Never}
	}
	return p.holdUntil(Coming, max(p.awaitsOwnDialUntil(a), p.awaitsOwnLoansUntil(a)))
}

// holdOnOwn returns what keeps tenant a from an idle connection of its own. Tenants that the reserve holds
// back are served first in, first out. Otherwise one busy tenant would take all the room that frees up.
func (p *Policy) holdOnOwn(a *Account) hold {
	if p.atTenantLimit(a) {
		return hold{AtTenantLimit, Never}
	}
	if first := p.heldBack.Front(); !p.ReserveAllows(a) || first != nil && first != a && a.outsideReserve() {
		return hold{InReserve, Never}
	}
	return hold{}
}

// holdInLine returns what keeps tenant a from the slot of the idle connection s, however long
// that has rested. If s is nil, it is a free slot.
func (p *Policy) holdInLine(a *Account, s *Slot) hold {
	switch {
	case !a.belowMax() && (s == nil || s.account.Party() != a.Party()):
		return hold{AtShareMax, Never}
	case !p.ReserveAllows(a):
		return hold{InReserve, Never}
	case s != nil && s.SwitchesTo(a):
		return hold{}
	case !a.reached():
		return cmp.Or(p.holdOnUnreached(a), p.holdOnDials())
	}
	return p.holdOnDials()
}

// holdOnDials returns what keeps everybody from dialing.
func (p *Policy) holdOnDials() hold {
	switch {
	case p.freeSlots() < 0:
		return hold{AllInUse, Never}
	case p.pool.dials() >= p.limits.Dials:
		return hold{AtDialLimit, Never}
	case p.dials.running >= p.MostDials():
		return hold{ManyDials, p.recentMoves.Front().movingSince + overlongAfter}
	}
	return hold{}
}

// MostDials returns how many dials may run at once, not counting those that are overlong.
func (p *Policy) MostDials() int { return max(dialsAtOnce, p.cap.slots/dialsDivisor) }

// awaitsOwnDialUntil returns until when tenant a, which has a connection coming, asks for no
// more. A few connections often serve a whole burst of short statements.
func (p *Policy) awaitsOwnDialUntil(a *Account) Instant {
	since := max(a.demand.FirstCall, a.growingSince)
	switch {
	case p.Expected(a) == 0:
		return 0
	case a.Connected() > 0:
		return since + min(p.moveTo(a, a.shared != nil).cost/2, typicalDial)
	case p.pool.In(Dialing)-a.In(Dialing) >= dialsAtOnce:
		return p.now + overlongAfter // while so many dials run, the tenant waits for as long as its own dial takes
	}
	// Tenants that began together end their waits together. Otherwise the first would take every free slot.
	return (since + typicalDial).Truncate(leastCost)
}

// awaitsOwnLoansUntil returns until when tenant a, whose loans are shorter than a dial, waits for them in place
// of a free slot. It does so while several dials run, because each takes the server's time from other tenants.
func (p *Policy) awaitsOwnLoansUntil(a *Account) Instant {
	cost, dialing := p.dialCost(a), p.pool.In(Dialing)
	if a.Coming() > 0 || dialing >= dialsAtOnce {
		cost = p.DialTime() // so many dials at once are slower than the tenant's last one was
	}
	rush := dialing > 1 && p.freeSlots() > 0 && a.held < p.pool.held
	if !rush || a.Connected() == 0 || a.usualLoan >= cost || a.wantingSince == Never {
		return 0
	}
	return max(a.demand.FirstUnserved, a.wantingSince) + cost
}

// patientUntil returns until when the taker waits for a connection of its own, if one may come back,
// before it takes another tenant's. It waits for as long as a move takes if its own connections can serve its whole queue in that time.
func (p *Policy) patientUntil(m move) Instant {
	switch {
	case !m.hasAlternative():
		return 0
	case m.queueClearsFirst():
		return m.taker.wantingSince + m.cost
	}
	return m.taker.wantingSince + m.cost/2
}

// queueClearsFirst reports whether the taker's own connections can serve its queue before the move would end.
func (m move) queueClearsFirst() bool {
	a := m.taker
	return time.Duration(a.demand.Callers-a.Coming())*a.usualLoan < time.Duration(a.held)*m.cost
}

// justUsedUntil returns until when s is left to its owner, who is likely to want it again before
// the move would have paid off, or would not get it back. A tenant with no alternative does not wait for that
// if it is alone in line. In a longer line, its move would set off a chain of others.
func (p *Policy) justUsedUntil(m move, s *Slot) Instant {
	urgent := !m.hasAlternative()
	switch {
	case urgent && p.mayMove() <= 1:
		return 0
	case s.usualRest < oftenUsedMoves*m.cost:
		return m.restedAt(s)
	case m.bySwitch:
		return 0
	case urgent:
		return m.pauseEndsAt(s)
	}
	return s.usedAt + m.cost
}

// restedAt returns when s has been idle for so long that neither its recent use nor
// the taker's wait for its own connections is a reason to leave it idle.
func (m move) restedAt(s *Slot) Instant { return s.usedAt + min(keptMoves*m.cost, recentUseWindow) }

// pauseEndsAt returns when s has been idle for longer than a caller pauses between two statements.
// That is shorter than a move, since otherwise slots that keep moving would be idle for half of the time.
func (m move) pauseEndsAt(s *Slot) Instant { return s.usedAt + m.cost/2 }
