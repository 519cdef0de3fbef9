package sim

import (
	"fmt"
	"slices"
	"time"
)

// A Result is what happened to one load in a stretch of time.
type Result struct {
	Served, Failed, Dials int
	// Waits end when the statement starts or the call fails. Those that have not ended count too.
	Median, P99, Longest time.Duration

	waits []time.Duration
}

func (r Result) String() string {
	return fmt.Sprintf("%d served, %d failed, %d dials, waits %v / %v / %v", r.Served, r.Failed, r.Dials, r.Median, r.P99, r.Longest)
}

// Measure lets d go by, and returns what happened to the load meanwhile.
func (tr *Traffic) Measure(d time.Duration) Result {
	tr.Take()
	Pass(d)
	return tr.Take()
}

// Take returns what has happened since the last Take, or the start.
func (tr *Traffic) Take() Result {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	r := tr.result
	tr.result = Result{}
	for c := range tr.waiting {
		r.waits = append(r.waits, time.Since(c.began))
	}
	if n := len(r.waits); n > 0 {
		slices.Sort(r.waits)
		r.Median, r.P99, r.Longest = r.waits[n/2], r.waits[n*99/100], r.waits[n-1]
	}
	return r
}

func (tr *Traffic) record(note func(*Result)) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	note(&tr.result)
}

func (tr *Traffic) endWait(c *call) {
	tr.record(func(r *Result) {
		if _, waiting := tr.waiting[c]; waiting {
			delete(tr.waiting, c)
			r.waits = append(r.waits, time.Since(c.began))
		}
	})
}
