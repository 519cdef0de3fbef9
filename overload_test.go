package connectionpool_test

import (
	"context"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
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

func TestAWaitThatFailsSaysWhy(t *testing.T) {
	holdN := func(p *poolRig, db string, n int) {
		for range n {
			conn := p.hold(bg, db)
			p.t.Cleanup(func() { _ = conn.Close() })
		}
	}
	hangDials := func(p *poolRig, n int) {
		p.server.On(op{Name: "dial"}, fake.Take(time.Second/2))
		for i := range n {
			p.call(bg, fmt.Sprint("dark", i))
		}
	}
	for name, c := range map[string]struct {
		cfg   cp.Config
		setUp func(*poolRig)
		words string
	}{
		"all_in_use":      {cp.Config{MaxConnections: 2}, func(p *poolRig) { holdN(p, "b", 2) }, "all slots are in use"},
		"max_per_details": {cp.Config{MaxConnections: 9, MaxPerDetails: 2}, func(p *poolRig) { holdN(p, "a", 2) }, "MaxPerDetails, which is 2"},
		"reserve":         {cp.Config{MaxConnections: 3, Reserve: 1}, func(p *poolRig) { holdN(p, "a", 2) }, "Reserve, which is 1"},
		"paused":          {cp.Config{MaxConnections: 2}, func(p *poolRig) { p.pause("a").must(p.t) }, "the tenant is paused"},
		"share_max": {cp.Config{MaxConnections: 9}, func(p *poolRig) {
			p.SetShares(func(context.Context, cp.Details) cp.Share { return cp.Share{Group: "all", Max: 3} })
			holdN(p, "b", 3)
		}, "Share.Max, which is 3"},
		"backing_off": {cp.Config{MaxConnections: 2}, func(p *poolRig) {
			p.server.On(op{Name: "dial"}, fake.Fail(errFull))
		}, "backing off"},
		"max_concurrent_dials": {cp.Config{MaxConnections: 9, MaxConcurrentDials: 1}, func(p *poolRig) { hangDials(p, 1) }, "MaxConcurrentDials, which is 1"},
		"connection_coming":    {cp.Config{MaxConnections: 2}, func(p *poolRig) { hangDials(p, 0) }, "is being dialed"},
		"just_used": {cp.Config{MaxConnections: 2}, func(p *poolRig) {
			p.server.On(op{Name: "dial"}, fake.Take(dialTime))
			holdN(p, "a", 1)
			p.call(bg, "b").must(p.t)
			p.call(bg, "a") // which has waited for the connection of a as long as it will
			for range 15 {
				pass(2 * ms)
				p.call(bg, "b").must(p.t)
			}
		}, "have just been used"},
		"half_dialing": {cp.Config{MaxConnections: 8}, func(p *poolRig) {
			p.warm("b", 1)
			hangDials(p, 4)
		}, "not reached lately hold half of the cap, which is 4"},
		"many_dials": {cp.Config{MaxConnections: 100}, func(p *poolRig) { hangDials(p, 32) }, "as the pool allows, which is 32"},
	} {
		t.Run(name, func(t *testing.T) {
			var log dialertest.Log
			c.cfg.Logger = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
			poolScript(t, fullDriver, c.cfg, func(t *testing.T, p *poolRig) {
				defer p.Close()
				c.setUp(p)
				err := p.exec(within(t, ms), "a", "q")
				require.ErrorIs(t, err, context.DeadlineExceeded)
				require.ErrorContains(t, err, c.words)
				log.Await(t, "reason="+name)
			})
		})
	}
}

func TestStarvedCountsOnlyWaitsThatRanOutOfTime(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1, AcquireTimeout: time.Second}, func(t *testing.T, p *poolRig) {
		defer p.hold(bg, "b").Close() //nolint:errcheck // giving back cannot fail
		defer p.pause("paused").must(t)()
		impatient, hangUp := context.WithCancel(within(t, time.Minute))
		p.call(impatient, "a")
		hangUp()
		p.call(within(t, ms), "paused")
		p.call(bg, "paused")
		pass(time.Second)
		assert.Equal(t, cp.RefusalCounts{Canceled: 2, Timeout: 1}, p.Stats().Refused)
		assert.Zero(t, p.Stats().Starved)

		p.call(within(t, ms), "a")
		p.call(bg, "a")
		pass(time.Second)
		assert.EqualValues(t, 2, p.Stats().Starved)
	})
}
