// Package pace measures how long moves take, and finds how many may run at once.
// A move is a dial or a switch.
//
// If moves are slow only because the server is far away, more at once cost nothing.
// If they slow each other down, more at once only take the server from its
// statements. So a window widens until moves get slower, and then narrows.
package pace

import "time"

const (
	// narrowest leaves room for one move beside another that is slow. A window starts there,
	// because its first moves must show how long one takes when nothing slows it.
	narrowest = 2
	// A move is slowed if it takes slowedPercent of what moves take in the narrowest
	// window. Less than that is noise.
	slowedPercent = 125
	// The window narrows twice as fast as it widens, since too wide costs more than too narrow.
	narrowBy, widenBy = 1.0, 0.5
	// It widens to at most widestFactor times the moves that have run at once. A window
	// far beyond what was tried would let a burst through.
	widestFactor = 2

	// An average follows about its last averaged samples.
	averaged = 4
	// One tenant's slow server must not set everybody's pace, so a sample counts for at
	// most outlierFactor times the average. leastOutlier lets an average rise from zero.
	outlierFactor = 4
	leastOutlier  = time.Millisecond
)

// An average follows recent samples.
type average struct {
	value time.Duration
	known bool
}

func (a *average) add(sample time.Duration) {
	if a.known {
		sample = min(sample, max(outlierFactor*a.value, leastOutlier))
		sample = a.value + (sample-a.value)/averaged
	}
	*a = average{sample, true}
}

// A Window limits how many moves of one kind run at once. The zero Window is ready for use.
type Window struct {
	usual  average // of its successful moves
	alone  average // of those that ran beside at most one other
	moving int
	grown  float64 // its width, less narrowest
}

// Usual returns how long a move usually takes, once one has succeeded.
func (w *Window) Usual() (took time.Duration, known bool) { return w.usual.value, w.usual.known }

// Moving returns how many moves count against the window.
func (w *Window) Moving() int { return w.moving }

// HasRoom reports whether another move may start.
func (w *Window) HasRoom() bool { return float64(w.moving) < narrowest+w.grown }

// A Move is one dial or switch. The zero Move counts against no window.
type Move struct {
	window  *Window
	counted bool
	alone   bool // it began beside at most one other
}

// Start counts a move against the window.
func (w *Window) Start() Move {
	w.moving++
	return Move{window: w, counted: true, alone: w.moving <= narrowest}
}

// Window returns the window that m counts against, or nil.
func (m *Move) Window() *Window {
	if !m.counted {
		return nil
	}
	return m.window
}

// Abandon makes room for another move, when m has failed or hangs. Finish may still follow.
func (m *Move) Abandon() {
	if m.counted {
		m.counted = false
		m.window.moving--
	}
}

// Finish ends m, which has succeeded after took, and steers its window.
func (m *Move) Finish(took time.Duration) {
	w := m.window
	if w == nil {
		return
	}
	moving := w.moving
	m.Abandon()
	w.usual.add(took)
	if !w.alone.known || m.alone && moving <= narrowest || took < w.alone.value {
		w.alone.add(took)
	}
	if took > w.alone.value*slowedPercent/100 {
		w.grown = max(w.grown-narrowBy, 0)
	} else if w.grown < float64(widestFactor*moving) {
		w.grown += widenBy
	}
	*m = Move{}
}
