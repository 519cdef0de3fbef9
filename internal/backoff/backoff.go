// Package backoff spaces out the tries of something that keeps failing.
package backoff

import (
	"context"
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

// Sleep waits for the next delay, and returns the error of ctx if that ends first.
func (d *Delay) Sleep(ctx context.Context, longest time.Duration) error {
	select {
	case <-time.After(d.Next(longest)):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
