package fair

import (
	"cmp"
	"time"
)

// A pace is what is known of the pool's dials, or of one database's switches.
type pace struct {
	usual    time.Duration // an average; 0 until one has succeeded
	quickest time.Duration // of the recent ones
	beganAt  Instant       // the latest
	running  int           // not counting those that are overlong
}

// add records a move that has succeeded, and returns what it cost. One that was
// overlong has met a stall, and says little about the next.
func (p *pace) add(took time.Duration) time.Duration {
	took = min(max(took, leastCost), overlongAfter)
	if p.usual == 0 {
		p.usual, p.quickest = took, took
	}
	p.usual += (took - p.usual) / averaged
	p.quickest = min(took, p.quickest+p.quickest/averaged)
	return took
}

// DialTime returns how long a dial usually takes.
func (p *Policy) DialTime() time.Duration { return cmp.Or(p.dials.usual, typicalDial) }

// dialCost returns the dial time that the waits of tenant a are measured in. It errs on the
// short side, so that a tenant on a near server never waits as if it were on a far one.
func (p *Policy) dialCost(a *Account) time.Duration {
	return min(p.DialTime(), cmp.Or(a.dialTime, p.dials.quickest, typicalDial))
}

// switchCost returns how long a switch in db usually takes.
func (p *Policy) switchCost(db *SharedDB) time.Duration {
	if db.free {
		return 0
	}
	return cmp.Or(db.switches.usual, leastCost)
}

// replacementCost returns how long the owner of s would need to replace it.
func (p *Policy) replacementCost(s *Slot) time.Duration {
	if s.canSwitch {
		return p.switchCost(s.account.shared)
	}
	return p.DialTime()
}

// rememberedTenants bounds each half of a memory.
const rememberedTenants = 8192

// memory keeps the dial times of the tenants that have left most recently, by their hashes.
// Its size is bounded, however many tenants pass.
type memory struct{ newer, older map[uint64]time.Duration }

func (m *memory) remember(a *Account) {
	if a.dialTime == 0 {
		return
	}
	if m.newer == nil || len(m.newer) == rememberedTenants {
		m.newer, m.older = make(map[uint64]time.Duration), m.newer
	}
	m.newer[a.hash] = a.dialTime
}

// recall moves what is remembered of a back into its account.
func (m *memory) recall(a *Account) {
	a.dialTime = cmp.Or(m.newer[a.hash], m.older[a.hash])
	delete(m.newer, a.hash)
	delete(m.older, a.hash)
}
