package inside

import "time"

var waitBounds = [...]time.Duration{
	100 * time.Microsecond, time.Millisecond, 5 * time.Millisecond, 10 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 500 * time.Millisecond, time.Second, 5 * time.Second, 10 * time.Second, 30 * time.Second,
}

// WaitBounds returns the upper bounds of a histogram's buckets, in seconds.
func WaitBounds() []float64 {
	seconds := make([]float64, len(waitBounds))
	for i, bound := range waitBounds {
		seconds[i] = bound.Seconds()
	}
	return seconds
}

// Waits is a histogram of the time from asking for a connection to getting it or an error.
type Waits struct {
	counts    [len(waitBounds) + 1]uint64
	Seconds   float64 // their sum
	Deadlines int64   // how many were ended by their context's deadline
}

// Add records a wait.
func (w *Waits) Add(wait time.Duration) {
	i := 0
	for i < len(waitBounds) && wait > waitBounds[i] {
		i++
	}
	w.counts[i]++
	w.Seconds += float64(wait) * 1e-9
}

// Cumulative returns the number of waits, and of those up to each bound.
func (w *Waits) Cumulative() (count uint64, upTo map[float64]uint64) {
	upTo = make(map[float64]uint64)
	for i, bound := range WaitBounds() {
		count += w.counts[i]
		upTo[bound] = count
	}
	return count + w.counts[len(waitBounds)], upTo
}
