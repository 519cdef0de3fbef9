package connectionpool_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
)

func TestFailFast(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 2, FailFast: true}, func(t *testing.T, r *rig) {
		r.use("x", "y", "z") // idle connections are not in use
		defer releaseAll(r.holdN("a", 2))
		for _, key := range []string{"a", "b"} {
			k := r.ask(bg, key)
			require.ErrorIs(t, k.wait(), cp.ErrPoolExhausted)
			require.ErrorContains(t, k.err, "pool is exhausted: all slots are in use: 2 connections in use")
			assert.Zero(t, k.took)
		}
	})
}

func TestFailFastLeavesNobodyWaitingForAHolder(t *testing.T) {
	for _, cfg := range []cp.Config{{MaxConnections: 3}, {MaxConnections: 9, MaxPerDetails: 3}} {
		cfg.FailFast = true
		paced(t, cfg, func(t *testing.T, r *rig) {
			for range 10 {
				k := r.ask(bg, "a")
				defer func() { k.value.Release() }()
			}
			pass(3 * dialTime)
			stats := r.Stats()
			assert.Equal(t, 3, stats.InUse)
			assert.EqualValues(t, 7, stats.Refused.Exhausted)
		})
	}
}

func TestFailFastLetsALoneTenantHaveTheWholeCap(t *testing.T) {
	for _, limit := range []int{3, 4, 8, 9, 16, 20, 33, 50} {
		paced(t, cp.Config{MaxConnections: limit, FailFast: true}, func(t *testing.T, r *rig) {
			defer pass(time.Second) // or the last check would meet the room that is left for this tenant
			for range limit {
				k := r.ask(bg, "a")
				defer func() { k.value.Release() }()
			}
			pass(30 * dialTime)
			assert.Equal(t, limit, r.Stats().InUse)
		})
	}
}

func TestMaxPendingFallsOnTheLongestQueue(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1, MaxPending: 3}, func(t *testing.T, r *rig) {
		held := r.hold("flood")
		queue := func(key string) *task[struct{}] { return startErr(func() error { return r.work(bg, key, 0) }) }
		first, second, third := queue("flood"), queue("flood"), queue("flood")
		require.ErrorIs(t, queue("flood").wait(), cp.ErrPoolExhausted)
		quiet := queue("quiet")
		require.ErrorIs(t, third.wait(), cp.ErrPoolExhausted)
		held.Release()
		first.must(t)
		second.must(t)
		quiet.must(t)
	})
}

func TestSheddingRefusesTheFloodAndNotTheQuiet(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 4, QueueTarget: 100 * ms}, func(t *testing.T, r *rig) {
		flood := r.flood("flood", 400, 10*ms)
		defer flood.stop()
		pass(2 * time.Second)
		assert.Zero(t, flood.failed.Load(), "a burst shorter than the interval is let through")
		for range 10 {
			require.NoError(t, r.work(bg, "quiet", ms))
			pass(200 * ms)
		}
		assert.Positive(t, flood.served.Load())
		assert.Positive(t, flood.failed.Load())
		assert.Equal(t, flood.failed.Load(), r.Stats().Refused.Overloaded)
	})
}

func TestSheddingNeedsNothingToComeBackAndEnds(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1, QueueTarget: 100 * ms, QueueInterval: time.Second}, func(t *testing.T, r *rig) {
		held := r.hold("a")
		for _, want := range []time.Duration{1100 * ms, 200 * ms} {
			k := r.ask(bg, "a")
			require.ErrorIs(t, k.wait(), cp.ErrOverloaded)
			assert.Equal(t, want, k.took)
		}
		held.Release()

		held = r.hold("a") // a short wait ends the overload
		k := r.ask(bg, "a")
		pass(time.Second)
		held.Release()
		k.must(t).Release()
	})
}

func TestFailFastRefusesThoseWhoCannotDialSoon(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 200, MaxConcurrentDials: 2, FailFast: true}, func(t *testing.T, r *rig) {
		var calls []*task[struct{}]
		for i := range 200 {
			calls = append(calls, startErr(func() error { return r.work(bg, fmt.Sprint(i), 0) }))
		}
		for _, call := range calls {
			if err := call.wait(); err != nil {
				require.ErrorIs(t, err, cp.ErrPoolExhausted)
			}
			assert.LessOrEqual(t, call.took, 300*ms)
		}
		assert.Positive(t, r.Stats().Refused.Exhausted)
	})
}
