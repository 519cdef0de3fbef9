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
	// The p99 of the load's first tenant, which is its largest, and of the rest.
	P99OfFirst, P99OfRest time.Duration

	waitsOfFirst, waitsOfRest []time.Duration
}

func (r Result) String() string {
	return fmt.Sprintf("%d served, %d failed, %d dials, waits %v / %v / %v", r.Served, r.Failed, r.Dials, r.Median, r.P99, r.Longest)
}

// Measure lets d go by, and returns what happened to the load meanwhile.
func (tr *Traffic) Measure(d time.Duration) Result {
	tr.Take()
	tr.world.Pass(d)
	return tr.Take()
}

// Take returns what has happened since the last Take, or the start.
func (tr *Traffic) Take() Result {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	r := tr.result
	tr.result = Result{}
	for c := range tr.waiting {
		r.addWait(c)
	}
	all := slices.Concat(r.waitsOfFirst, r.waitsOfRest)
	r.Median, r.P99, r.Longest = percentile(all, 50), percentile(all, 99), percentile(all, 100)
	r.P99OfFirst, r.P99OfRest = percentile(r.waitsOfFirst, 99), percentile(r.waitsOfRest, 99)
	return r
}

func (r *Result) addWait(c *call) {
	if c.tenant == 0 {
		r.waitsOfFirst = append(r.waitsOfFirst, time.Since(c.began))
	} else {
		r.waitsOfRest = append(r.waitsOfRest, time.Since(c.began))
	}
}

func percentile(waits []time.Duration, p int) time.Duration {
	if len(waits) == 0 {
		return 0
	}
	slices.Sort(waits)
	return waits[min(len(waits)*p/100, len(waits)-1)]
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
			r.addWait(c)
		}
	})
}
