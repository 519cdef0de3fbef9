package sim_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/sim"
)

// Many of these statements and dials end at the same instant, and their order changes the waits.
func TestASeedRepeats(t *testing.T) {
	for _, cores := range []int{0, 2} {
		play := func(seed uint64) (figures string) {
			sim.Run(t, seed, connectionpool.Config{MaxConnections: 4}, func(_ *testing.T, w *sim.World) {
				if cores > 0 {
					w.Cores(cores)
				}
				figures = w.Start(sim.Load{Tenants: 8, Callers: 100, Statement: 2 * time.Millisecond}).Measure(time.Second).String()
			})
			return figures
		}
		first := play(1)
		for range 3 {
			assert.Equal(t, first, play(1))
		}
		assert.NotEqual(t, first, play(2))
	}
}
