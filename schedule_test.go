package connectionpool_test

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

// paced is script with dials that take dialTime.
func paced(t *testing.T, cfg cp.Config, test func(*testing.T, *rig)) {
	t.Helper()
	script(t, cfg, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial"}, fake.Take(dialTime))
		test(t, r)
	})
}

// zipf draws among n keys, the first being the most popular.
func zipf(n int) func() string {
	var mu sync.Mutex
	random, sums, sum := rand.New(rand.NewPCG(1, 1)), make([]float64, n), 0.0
	for i := range sums {
		sum += math.Pow(float64(i+1), -1.1)
		sums[i] = sum
	}
	return func() string {
		mu.Lock()
		defer mu.Unlock()
		i, _ := slices.BinarySearch(sums, random.Float64()*sum)
		return fmt.Sprint(i)
	}
}

func TestQuietTenantPassesAFlood(t *testing.T) {
	for _, limit := range []int{1, 2, 8, 20} {
		for _, after := range []time.Duration{ms, 300 * ms} {
			t.Run(fmt.Sprint("cap ", limit, " after ", after), func(t *testing.T) {
				paced(t, cp.Config{MaxConnections: limit}, func(t *testing.T, r *rig) {
					defer r.flood("flood", 3000, 2*ms).stop()
					pass(after)
					quiet := r.ask(bg, "quiet")
					quiet.must(t).Release()
					assert.LessOrEqual(t, quiet.took, 5*dialTime)
				})
			})
		}
	}
}

func TestBusyTenantsSettleOnEqualShares(t *testing.T) {
	for _, c := range []struct {
		limit, first, second int
		hold                 time.Duration
	}{
		{8, 200, 200, ms}, {8, 200, 6, ms}, {8, 6, 200, ms}, {8, 200, 5, ms},
		{2, 50, 50, ms}, {7, 50, 50, ms}, {40, 200, 30, 5 * ms}, {4, 20, 20, 10 * dialTime},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			paced(t, cp.Config{MaxConnections: c.limit}, func(t *testing.T, r *rig) {
				defer r.flood("a", c.first, c.hold).stop()
				pass(300 * ms)
				defer r.flood("b", c.second, c.hold).stop()
				pass(time.Second + 10*c.hold)
				assert.InDelta(t, r.share("a"), r.share("b"), float64(c.limit%2))
				dials := r.dials()
				pass(time.Second + 10*c.hold)
				assert.Equal(t, dials, r.dials(), "dialing goes on")
			})
		})
	}
}

func TestLittleDialingWhenEveryTenantFits(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 20}, func(t *testing.T, r *rig) {
		hog := r.flood("0", 200, ms)
		pass(300 * ms)
		hog.stop()
		defer r.crowd(200, ms/2, zipf(10)).stop()
		pass(time.Second)
		dials := r.dials()
		pass(time.Second)
		assert.LessOrEqual(t, r.dials()-dials, 10, "a tenant without a slot would cause about 50")
	})
}

func TestLightTenantsDoNotFightOverWhatAFloodLeaves(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 8}, func(t *testing.T, r *rig) {
		defer r.flood("flood", 100, ms).stop()
		pass(300 * ms)
		ctx, cancel := context.WithCancel(bg)
		var light sync.WaitGroup
		defer light.Wait()
		defer cancel()
		for i := range 4 {
			light.Go(func() {
				for r.work(ctx, fmt.Sprint(i), ms/10) == nil {
					time.Sleep(ms + time.Duration(i)*ms/7)
				}
			})
			pass(100 * ms)
		}
		pass(time.Second)
		dials := r.dials()
		pass(time.Second)
		assert.Equal(t, dials, r.dials())
	})
}

func TestLongTransactionDoesNotBlockItsTenant(t *testing.T) {
	for _, limit := range []int{2, 8} {
		for _, busy := range []bool{false, true} {
			t.Run(fmt.Sprint("cap ", limit, " others busy ", busy), func(t *testing.T) {
				paced(t, cp.Config{MaxConnections: limit}, func(t *testing.T, r *rig) {
					defer r.hold("a").Release()
					for i := range limit - 1 {
						r.use(fmt.Sprint(i))
						if busy {
							defer r.flood(fmt.Sprint(i), 10, ms).stop()
						}
					}
					pass(ms)
					second := r.ask(bg, "a")
					second.must(t).Release()
					assert.LessOrEqual(t, second.took, 5*dialTime)
				})
			})
		}
	}
}

func TestLongTransactionsLeaveRoomForShortQueries(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 10}, func(t *testing.T, r *rig) {
		defer r.flood("short", 50, 5*ms).stop()
		pass(200 * ms)
		defer r.flood("long", 50, time.Second).stop()
		for range 50 {
			pass(100 * ms)
			require.GreaterOrEqual(t, r.share("short"), 4)
		}
	})
}

func TestEveryTenantOfACrowdIsServed(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 20, AcquireTimeout: 100 * dialTime}, func(t *testing.T, r *rig) {
		c := r.crowd(200, ms, zipf(100))
		defer c.stop()
		pass(4 * time.Second)
		assert.Zero(t, c.failed.Load())
		assert.Greater(t, c.served.Load(), 4*int64(r.dials()), "each dial must serve several callers")
	})
}

func TestFarServerGetsManyDialsAtOnce(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 20}, func(t *testing.T, r *rig) {
		var asked []*task[struct{}]
		for i := range 300 {
			asked = append(asked, startErr(func() error { return r.work(bg, fmt.Sprint(i), ms) }))
			pass(dialTime / 8)
		}
		for _, k := range asked[100:] {
			k.must(t)
			assert.LessOrEqual(t, k.took, dialTime*3/2)
		}
	})
}

func TestHangingDialsTakeHalfOfTheCap(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 8}, func(t *testing.T, r *rig) {
		r.use("quiet")
		defer r.flood("flood", 100, 5*ms).stop()
		pass(300 * ms)
		for _, key := range []string{"x", "y", "z"} {
			r.On(op{Name: "dial", Key: key}, fake.Take(time.Hour))
			defer r.flood(key, 50, ms).stop()
		}
		pass(time.Second)
		assert.Equal(t, 4, r.share("x")+r.share("y")+r.share("z"))

		quiet := r.ask(bg, "quiet")
		quiet.must(t).Release()
		assert.LessOrEqual(t, quiet.took, dialTime+5*ms)
		require.NoError(t, r.Close())
	})
}

func TestATenantWaitsBrieflyForItsFirstDialAndThenDialsTheRest(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 8}, func(t *testing.T, r *rig) {
		defer r.flood("a", 20, time.Second).stop()
		pass(dialTime / 2)
		assert.Equal(t, 1, r.dials())
		pass(dialTime + ms)
		assert.Equal(t, 8, r.dials())
	})
}

func TestMaxPerDetailsHoldsAndEvictsNobody(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 4, MaxPerDetails: 2}, func(t *testing.T, r *rig) {
		r.use("x", "y")
		defer r.flood("a", 50, 10*ms).stop()
		pass(time.Second)
		assert.Equal(t, []string{"a", "a", "x", "y"}, r.Open())
		assert.Equal(t, 4, r.dials())
	})
}

func TestWaitersWhoLeftCauseNoEviction(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		held := r.hold("a")
		ctx := within(t, ms)
		var gone sync.WaitGroup
		for i := range 2000 {
			gone.Go(func() { assert.ErrorIs(t, r.work(ctx, fmt.Sprint(i), 0), context.DeadlineExceeded) })
		}
		gone.Wait()
		assert.Zero(t, r.Stats().Pending, "they must not linger in a queue")
		held.Release()
		pass(time.Second)
		assert.Equal(t, []string{"a"}, r.Open())
		assert.Equal(t, 1, r.dials())
	})
}

func TestNoDialForAWaiterWhoLeftDuringTheEviction(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		r.use("a")
		r.On(op{Name: "close"}, fake.Take(10*ms))
		require.Error(t, r.work(within(t, ms), "b", 0))
		pass(time.Second)
		assert.Equal(t, 1, r.dials())
	})
}

func TestMaxConcurrentDials(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 4, MaxConcurrentDials: 1}, func(t *testing.T, r *rig) {
		var asked []*task[struct{}]
		for i := range 8 {
			asked = append(asked, startErr(func() error { return r.work(bg, fmt.Sprint(i), 0) }))
		}
		for i, k := range asked {
			k.must(t)
			assert.Equal(t, time.Duration(i+1)*dialTime, k.took)
		}
	})
}
