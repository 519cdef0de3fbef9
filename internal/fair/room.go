package fair

// A use is the last loan of a slot, for as long as it is recent.
type use struct {
	by    *Account // nil once it is forgotten
	known bool     // its tenant was not new
	at    Instant
}

// recentUse counts the slots that an account has given back within unusedAfter. They may
// since have been lent again, or closed.
type recentUse struct{ all, byKnown int }

func (u use) addTo(n int) {
	for a := u.by; a != nil; a = a.parent {
		a.recent.all += n
		if u.known {
			a.recent.byKnown += n
		}
	}
}

func (p *Policy) noteUse(s *Slot) {
	s.forgetUse()
	s.lastUse = use{s.account, !s.account.isNew(), p.now}
	s.lastUse.addTo(1)
	p.recentlyUsed.PushBack(&s.recentLink)
	if p.recentlyUsed.Len() > max(p.cap.slots, p.pool.held) { // so some of them have been closed
		p.recentlyUsed.Front().forgetUse()
	}
}

func (s *Slot) forgetUse() {
	s.lastUse.addTo(-1)
	s.lastUse = use{}
	s.recentLink.Remove()
}

// leavesRoomAt returns from when taker may have another busy slot, which is owner's unless
// that is nil. A tenant at half must leave the reserve, and room for newcomers and for those that have used slots
// lately. If nobody has, it may take everything, unless half of the slots are dials that have not been answered.
func (p *Policy) leavesRoomAt(taker, owner *Account) Instant {
	t, o := taker.Party(), owner
	if owner != nil {
		t, o = rivals(taker, owner)
	}
	peers := t.parent
	if max(t.blame(o), taker.tiedUp) < p.half(peers) {
		return 0
	}
	used := peers.recent.all - t.recent.all
	if t.isNew() && t.tiedUp < p.half(peers) {
		used = peers.recent.byKnown
	}
	size := peers.held
	if peers == &p.pool {
		size = p.Usable() - p.cap.reserve
	}
	if used == 0 && peers.In(Dialing) < p.half(peers) || peers.Busy()+growthRoom*used+p.roomForNewcomers() < size {
		return 0
	}
	if used == 0 {
		return Never
	}
	return p.recentlyUsed.Front().lastUse.at + unusedAfter
}

// roomForNewcomers returns how many slots new tenants can take before anything is held against them.
// The reserve is that room, if it is large enough.
func (p *Policy) roomForNewcomers() int { return max(harmless+1-p.cap.reserve, 0) }

// mayUseOwnAt returns from when a may use an idle connection of its own. It may always use one.
func (p *Policy) mayUseOwnAt(a *Account) Instant {
	if a.need() == firstSlot {
		return 0
	}
	return p.leavesRoomAt(a, nil)
}
