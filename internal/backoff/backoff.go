// Package backoff spaces out the tries of something that keeps failing.
package backoff

import (
	"math/rand/v2"
	"time"
)

const first = 10 * time.Millisecond

// A Delay doubles with each failure. The zero Delay has seen none.
type Delay struct{ last time.Duration }

// Next returns how long to wait after one more failure: at most longest, and
// less up to a quarter, so that those who failed together try again apart.
func (d *Delay) Next(longest time.Duration) time.Duration {
	d.last = min(max(2*d.last, first), longest)
	return d.last - rand.N(d.last/4)
}
