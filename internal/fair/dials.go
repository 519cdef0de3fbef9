package fair

// The rules in this file keep dials that get no answer from filling the pool.

// A tally counts dials to tenants that have not been reached, one for each tenant.
type tally struct {
	unanswered int    // those that began after the last answer
	overlong   int    // those that have run for overlongAfter
	answeredAt uint64 // in the policy's sequence
}

func (t *tally) add(s *Slot, n int) {
	if s.sequence > t.answeredAt {
		t.unanswered += n
	}
	if s.overlong {
		t.overlong += n
	}
}

func (t *tally) answer(sequence uint64) { t.unanswered, t.answeredAt = 0, sequence }

// count adds s to the counts of the moves that are under way, or with -1 takes it out. Every
// change to a slot lies between the two.
func (p *Policy) count(s *Slot, n int) {
	if s.account.talliedDial == s {
		p.unreached.add(s, n)
	}
	if moves := p.paceOf(s); moves != nil && !s.overlong {
		moves.running += n
	}
	if s.state == Dialing && s.overlong {
		s.account.overlongDials += n
	}
}

// chooseTalliedDial has s stand for its tenant in the tally, if it is a dial to a tenant that has not been reached and
// no other does. The dials of a group with a Max are left out, so that such a group shuts out no newcomer.
func (s *Slot) chooseTalliedDial() {
	a := s.account
	if a.talliedDial != nil && a.talliedDial != s {
		return
	}
	a.talliedDial = nil
	if (s.state == Promised || s.state == Dialing) && !a.reached() && a.parent.share.Max == Unlimited {
		a.talliedDial = s
	}
}

// markOverlong notes that the dial or the switch of s has run for overlongAfter. After such a dial
// its tenant no longer counts as reached.
func (p *Policy) markOverlong(s *Slot) {
	p.count(s, -1)
	s.overlong = true
	s.moveLink.Remove()
	if s.state == Dialing {
		s.account.dialTime = 0
		s.chooseTalliedDial()
	}
	p.count(s, 1)
	p.lineUp(s.account)
}

// Half returns half of the cap, and at least 2.
func (p *Policy) Half() int { return max(p.cap.slots/2, 2) }

// unreachedAtHalf reports whether half of the cap is in unanswered dials to different tenants that have not been reached.
func (p *Policy) unreachedAtHalf() bool {
	return max(p.unreached.unanswered, p.unreached.overlong) >= p.Half()
}

// reached reports whether tenant a is known to get connections when it dials.
func (a *Account) reached() bool { return a.dialTime > 0 || a.Connected() > 0 }

// lostAt returns from when the dials of tenant a may have been lost, if they are all overlong.
// Where dials are slow anyway it is later, since further ones would only add to the server's work.
func (p *Policy) lostAt(a *Account) Instant {
	return a.movedAt + max(overlongAfter, lostAfterDials*p.DialTime())
}

// Expected returns for how many of its callers tenant a has a connection on its way. That is none
// if all of its dials may have been lost, since another dial may be answered at once.
func (p *Policy) Expected(a *Account) int {
	if a.overlongDials == a.Coming() && (a.overlongDials == 0 || p.now >= p.lostAt(a)) {
		return 0
	}
	return a.Coming()
}

// holdOnUnreached returns what keeps tenant a, which has not been reached, from starting a dial.
func (p *Policy) holdOnUnreached(a *Account) hold {
	switch {
	case a.dials() == 0 && p.unreachedAtHalf():
		return p.holdUntil(HalfDialing, p.usedUntil)
	case a.dials() == 0:
		return hold{}
	case p.pool.dials() >= p.Half():
		return hold{Coming, Never}
	}
	return p.holdOnOwnDials(a)
}

// holdOnOwnDials returns what keeps tenant a, which has not been reached and has a dial running, from starting another.
// After its timeout a dial no longer counts. A driver that ignores its context may never end it.
func (p *Policy) holdOnOwnDials(a *Account) hold {
	timeoutAt := a.movedAt + p.limits.DialTimeout
	if a.dials() >= unansweredDials || p.Expected(a) == 0 && timeoutAt-p.now <= aboutToTimeOut {
		return p.holdUntil(Coming, timeoutAt)
	}
	return hold{}
}

// kindChangesAt returns the moments at which holdOnOwnDials may begin and end for tenant a, if nothing else changes.
func (p *Policy) kindChangesAt(a *Account) (begins, ends Instant) {
	if a.reached() || a.dials() == 0 {
		return Never, Never
	}
	ends = a.movedAt + p.limits.DialTimeout
	return ends - aboutToTimeOut, ends
}
