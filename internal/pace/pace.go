// Package pace measures how long dials or switches take, and finds how many may run at once.
//
// If dials are slow only because the server is far, more at once cost nothing.
// If they slow each other down, more at once only take the server from its
// statements. So a window widens until dials get slower, and then narrows.
package pace

import "time"

// narrowest leaves room for one dial beside another that is slow.
const narrowest = 2

// An Average follows recent samples. It is zero before the first.
type Average struct {
	Value time.Duration
	Known bool
}

// Add takes in a sample. One tenant's slow server must not set everybody's
// pace, so a sample counts for at most four times the average.
func (a *Average) Add(took time.Duration) {
	if a.Known {
		took = a.Value + (min(took, max(4*a.Value, time.Millisecond))-a.Value)/4
	}
	*a = Average{took, true}
}

// A Lane is the dials that share a window. The zero Lane is ready for use.
type Lane struct {
	// Usual is the time of its successful dials.
	Usual Average

	quiet  Average       // the same, of those that ran in the narrowest window
	best   time.Duration // the quickest of late
	moving int
	extra  float64 // the window, less the narrowest
}

// Moving returns how many moves count against the window.
func (l *Lane) Moving() int { return l.moving }

// Open reports whether another move may start.
func (l *Lane) Open() bool { return float64(l.moving) < narrowest+l.extra }

// Congested reports whether moves spend most of their time waiting for a CPU that
// they share with so many sessions. If they are slower than those explain, it is the link.
func (l *Lane) Congested(sessions int) bool {
	return l.Usual.Value > 2*l.best && l.Usual.Value/time.Duration(sessions) <= l.best
}

// A Move is a slot on its way to a tenant: perhaps a close, and then a dial.
// The zero Move is over.
type Move struct {
	lane    *Lane
	counted bool
	quiet   bool
}

// Start counts a move against the window.
func (l *Lane) Start() Move {
	l.moving++
	return Move{lane: l, counted: true, quiet: l.moving <= narrowest}
}

// Counted reports whether m counts against its window.
func (m *Move) Counted() bool { return m.counted }

// Lane returns the lane that m started in.
func (m *Move) Lane() *Lane { return m.lane }

// Discount makes room for another move, when m has failed or hangs.
func (m *Move) Discount() {
	if m.counted {
		m.counted = false
		m.lane.moving--
	}
}

// Finish ends m, whose dial has succeeded after took, and steers the window.
func (m *Move) Finish(took time.Duration) {
	l := m.lane
	moving := float64(l.moving)
	m.Discount()
	if l.best += l.best / 4096; !l.Usual.Known || took < l.best {
		l.best = took
	}
	l.Usual.Add(took)
	if !l.quiet.Known || m.quiet && moving <= narrowest {
		l.quiet.Add(took)
	}
	if took > l.quiet.Value*5/4 {
		l.extra = max(l.extra-1, 0)
	} else if l.extra < 2*moving { // a window far beyond what was tried would let a burst through
		l.extra += 0.5
	}
}
