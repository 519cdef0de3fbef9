package fair

// This file counts the slots that have not come back, which may be half of the cap at most
// while others use the pool.

// A tally counts the busy slots that may not come back soon.
type tally struct {
	unanswered int    // those that were lent or granted since the last answer
	overlong   int    // those that have been busy for overlongAfter
	answeredAt uint64 // in the policy's sequence
}

func (t *tally) add(s *Slot, n int) {
	if s.grant > t.answeredAt {
		t.unanswered += n
	}
	if s.overlong {
		t.overlong += n
	}
}

func (t *tally) answer(sequence uint64) { t.unanswered, t.answeredAt = 0, sequence }

// count adds s to all the counts that it belongs in, or with -1 takes it out. Every
// change to a slot lies between the two.
func (p *Policy) count(s *Slot, n int) {
	for a := s.account; a.parent != nil; a = a.parent {
		a.out.add(s, n)
	}
	if s.toUnreached {
		p.unreached.add(s, n)
	}
	if moves := p.paceOf(s); moves != nil && !s.overlong {
		moves.running += n
	}
}

// markOverlong notes that s has been busy for overlongAfter. If it is dialing, its
// tenant no longer counts as reached.
func (p *Policy) markOverlong(s *Slot) {
	p.count(s, -1)
	s.overlong = true
	s.busyLink.Remove()
	if s.state == Dialing {
		s.account.dialTime = 0
		s.toUnreached = s.account.dialsCountAsUnreached()
	}
	p.count(s, 1)
	p.lineUp(s.account)
}

// Half returns half of the cap. It is at least 2, which a transaction that makes a second call needs.
func (p *Policy) Half() int { return max(p.cap.slots/2, 2) }

func (p *Policy) atHalf(t *tally) bool { return max(t.unanswered, t.overlong) >= p.Half() }

// heldAtHalfUntil returns until when the slots in t keep a from getting another.
// users has the last uses by a and its like.
func (p *Policy) heldAtHalfUntil(t *tally, a *Account, users *lastUses) Instant {
	if !p.atHalf(t) {
		return 0
	}
	if users.by == a.hash {
		return users.otherRecentUntil
	}
	return users.recentUntil
}

// lastUses is enough to tell anybody when somebody else last ended a loan.
type lastUses struct {
	by               uint64  // the hash of the last user
	recentUntil      Instant // of its use
	otherRecentUntil Instant // of the last use by anybody else
}

func (u *lastUses) note(a *Account, now Instant) {
	if u.by != a.hash {
		u.by, u.otherRecentUntil = a.hash, u.recentUntil
	}
	u.recentUntil = now + lately
}

// reached reports whether tenant a is known to get connections when it dials.
func (a *Account) reached() bool { return a.dialTime > 0 || a.Connected() > 0 }

// answering reports whether a has had a loan come back since it got its last two slots.
func (a *Account) answering() bool { return a.out.unanswered <= 1 }

// hangs reports whether a is not answering, and its usual loan would have come back by now.
func (p *Policy) hangs(a *Account) bool { return !a.answering() && p.now-a.returnedAt > a.usualLoan }

// dialsCountAsUnreached reports whether the dials of tenant a count towards the half for tenants that have
// not been reached. Those of a group with a Max do not, so that such a group shuts out no newcomer.
func (a *Account) dialsCountAsUnreached() bool {
	return !a.reached() && a.parent.share.Max == Unlimited
}
