package fair

import (
	"math"
	"time"
)

// The rules in this file tell a tenant that gives its slots back from one that may not.

// history is what an account's loans have shown.
type history struct {
	loans      int           // good ones, counted up to loansToBeKnown
	returnedAt Instant       // when the last good one ended
	lastReturn uint64        // the same, in the policy's sequence
	usualLoan  time.Duration // a moving average of their length

	unanswered int // slots lent or granted since lastReturn
	overlong   int // slots that have been busy for too long

	// What assess has last worked out.
	tiedUp  int
	counted troubledMembers // what it adds to its parent's
}

// troubledMembers sums up the members of a group or of the pool that may be in trouble.
type troubledMembers struct {
	busyNew   int // how many are new and have a busy slot
	suspected int // the tied-up slots of those that are new, or look hung
}

func (h *history) noteLoan(took time.Duration, good bool, sequence uint64, now Instant) {
	// A loan that was cut short says only that it would have been longer.
	if good || took > h.usualLoan {
		h.usualLoan += (took - h.usualLoan) / averagedLoans
	}
	if good {
		h.loans = min(h.loans+1, loansToBeKnown)
		h.returnedAt, h.lastReturn, h.unanswered = now, sequence, 0
	}
}

// startBusy starts to time s. grant is 0 unless s is being lent or granted.
func (p *Policy) startBusy(s *Slot, grant uint64) {
	s.busySince, s.grant = p.now, grant
	p.notOverlong.PushBack(&s.busyLink)
	for a := s.account; grant != 0 && a.parent != nil; a = a.parent {
		a.unanswered++
	}
}

func (p *Policy) endBusy(s *Slot) {
	for a := s.account; a.parent != nil; a = a.parent {
		if s.grant > a.lastReturn {
			a.unanswered--
		}
		if s.overlong {
			a.overlong--
		}
	}
	s.grant, s.overlong = 0, false
	s.busyLink.Remove()
}

func (p *Policy) overlongAfter() time.Duration {
	return max(overlongAfter, overlongDials*p.DialTime())
}

func (p *Policy) markOverlong(s *Slot) {
	s.overlong = true
	s.busyLink.Remove()
	for a := s.account; a.parent != nil; a = a.parent {
		a.overlong++
		p.assess(a)
	}
	p.lineUp(s.account)
}

// assess brings a's tied-up slots up to date, and its parent's sums with them.
func (p *Policy) assess(a *Account) {
	a.tiedUp = p.countTiedUp(a)
	var own troubledMembers
	if a.isNew() && a.tiedUp > 0 {
		own.busyNew = 1
	}
	if a.isNew() || a.looksHung() {
		own.suspected = a.tiedUp
	}
	a.parent.busyNew += own.busyNew - a.counted.busyNew
	a.parent.suspected += own.suspected - a.counted.suspected
	a.counted = own
}

// countTiedUp returns how many of a's slots may not come back soon: those that it has got
// since its last loan came back, or those that are overlong, if they are more. If its loans are usually slow,
// all of its busy slots count. A healthy tenant has few, however busy it is.
func (p *Policy) countTiedUp(a *Account) int {
	busy := a.held - a.In(Idle)
	if a.isSlow() {
		return busy
	}
	return min(max(a.unanswered, a.overlong), busy)
}

// isNew reports whether a has yet to show that it is a regular customer. The tenants that a
// job visits, and those whose dials hang, stay new.
func (a *Account) isNew() bool { return a.loans < loansToBeKnown }

// looksHung reports whether a has several slots that are overlong, or more tied up than is harmless.
// A few tenants that hang together can take every slot before the first one is overlong.
func (a *Account) looksHung() bool { return a.overlong >= suspiciousOverlong || a.tiedUp > harmless }

func (a *Account) isSlow() bool { return a.usualLoan > slowLoans*overlongAfter }

// IsNew reports whether a is new among those who stand in line.
func (a *Account) IsNew(line *Line) bool {
	if a.parent != line.owner {
		a = a.parent
	}
	return a.isNew()
}

// blame returns how many tied-up slots count against a when it would take from rival, which
// has the same parent, or is nil. Fifty new tenants that hang hold one slot each, so new tenants
// count together. So do those that look hung, or each of them could take a half.
func (a *Account) blame(rival *Account) int {
	slots, peers := a.tiedUp, a.parent
	if rival != nil && rival.isNew() && a.isNew() {
		return slots
	}
	if a.isNew() {
		slots = max(slots, peers.busyNew)
	}
	if a.isNew() && slots > harmless || a.looksHung() {
		slots = max(slots, peers.suspected)
	}
	if rival != nil && a.shared != nil && a.shared == rival.shared {
		slots = min(slots, a.shared.Busy()) // trouble elsewhere says nothing about their own database
	}
	return slots
}

// half returns how many tied-up slots are the limit among the members of a. A group's
// size is what it holds, so its members may have more than is harmless, or a small group could not grow.
func (p *Policy) half(a *Account) int {
	if a.parent == nil {
		return max(p.cap.slots/2, harmless)
	}
	return max(a.held/2, harmless+1)
}

// Half returns how many slots a tenant may tie up while others want the rest.
func (p *Policy) Half() int { return p.half(&p.pool) }

// atHalf reports whether a has tied up half of what it shares with its peers.
func (p *Policy) atHalf(a *Account) bool { return a.blame(nil) >= p.half(a.parent) }

// AtHalf reports whether tenant a, or its group, has tied up half of the cap.
func (p *Policy) AtHalf(a *Account) bool {
	return p.atHalf(a.Party()) || a.tiedUp >= p.half(&p.pool)
}

// protection returns for how long a connection of owner's must have been unused before taker
// may have it. That is no time at all for a healthy taker, and unusedAfter for one at half.
func (p *Policy) protection(taker, owner *Account) time.Duration {
	t, o := rivals(taker, owner)
	slots := max(t.blame(o), taker.tiedUp)
	if slots <= harmless {
		return 0
	}
	half := p.half(t.parent)
	if slots >= half {
		return unusedAfter
	}
	part := float64(slots-harmless) / float64(half-harmless)
	return time.Duration(math.Pow(part, steepness) * float64(unusedAfter))
}

// rivals returns the accounts by which two tenants are compared: their own if they are in
// one group, and otherwise those of their parties.
func rivals(a, b *Account) (*Account, *Account) {
	if a.parent == b.parent {
		return a, b
	}
	return a.Party(), b.Party()
}

// answering reports whether a has had a loan come back since it got its last two slots. One
// that has not gets no connection that its owner wants, so a tenant that hangs takes two at most.
func (a *Account) answering() bool { return a.unanswered <= usualUnanswered }

// stuckAt returns when tenant a counts as stuck, unless a connection comes back first.
// A stuck tenant stands in line as if it had no slot, so one long transaction does not block it.
func (p *Policy) stuckAt(a *Account) Instant {
	if a.demand.Callers == 0 || a.held == 0 {
		return Never
	}
	return a.quietSince + turnMoves*p.DialTime() + min(stuckLoans*a.usualLoan, unusedAfter)
}
