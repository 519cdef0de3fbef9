package connectionpool_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

func TestIdleTimeoutIgnoresHealthChecks(t *testing.T) {
	script(t, cp.Config{MaxConnections: 2, IdleTimeout: time.Minute, HealthCheckInterval: 7 * time.Second}, func(t *testing.T, r *rig) {
		r.use("a")
		pass(time.Minute - ms)
		assert.Len(t, r.Open(), 1)
		assert.Equal(t, 8, r.Count(op{Name: "ping"}))
		pass(ms)
		assert.Empty(t, r.Open())
		assert.EqualValues(t, 1, r.Stats().Closed.IdleTimeout)
	})
}

func TestIdleTimeoutClosesTheSurplusUnderTraffic(t *testing.T) {
	script(t, cp.Config{MaxConnections: 4, IdleTimeout: time.Second}, func(t *testing.T, r *rig) {
		releaseAll(r.holdN("a", 4))
		defer r.flood("a", 1, 10*ms).stop()
		pass(2 * time.Second)
		assert.Len(t, r.Open(), 1)
	})
}

func TestMaxLifetimeNeverCutsABorrowerShort(t *testing.T) {
	script(t, cp.Config{MaxConnections: 2}, func(t *testing.T, r *rig) {
		held := r.hold("held")
		r.use("idle")
		pass(48*time.Minute - ms)
		assert.Len(t, r.Open(), 2)
		pass(12*time.Minute + ms)
		assert.Equal(t, []string{"held"}, r.Open())
		held.Release()
		pass(0)
		assert.Empty(t, r.Open())
		assert.EqualValues(t, 2, r.Stats().Closed.Lifetime)
	})
}

func TestTinyLifetimesStillServe(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1, MaxLifetime: 1, IdleTimeout: 1}, func(t *testing.T, r *rig) {
		for range 3 {
			require.NoError(t, r.work(bg, "a", ms))
		}
		assert.Equal(t, 3, r.dials())
	})
}

func TestNegativeTurnsOff(t *testing.T) {
	cfg := cp.Config{MaxConnections: 1, MaxLifetime: -1, HealthCheckInterval: -1, CheckAfterIdle: -1, AcquireTimeout: -1}
	script(t, cfg, func(t *testing.T, r *rig) {
		r.use("a")
		pass(1000 * time.Hour)
		held, k := r.hold("a"), r.ask(bg, "a")
		pass(1000 * time.Hour)
		held.Release()
		k.must(t).Release()
		assert.Equal(t, 1, r.Count(op{}), "one dial and nothing else")
	})
}

func TestHealthCheckClosesTheDeadAndTheSilent(t *testing.T) {
	script(t, cp.Config{MaxConnections: 3}, func(t *testing.T, r *rig) {
		r.use("dead", "silent", "sound")
		r.On(op{Name: "ping", Key: "dead"}, fake.Fail(errBoom))
		r.On(op{Name: "ping", Key: "silent"}, fake.Take(time.Hour))
		pass(time.Minute + 10*time.Second)
		assert.Equal(t, []string{"sound"}, r.Open())
		assert.EqualValues(t, 2, r.Stats().Closed.Broken)
	})
}

func TestHealthCheckKeepsTheEvictionOrder(t *testing.T) {
	script(t, cp.Config{MaxConnections: 2}, func(t *testing.T, r *rig) {
		r.use("old")
		pass(30 * time.Second)
		r.use("new")
		pass(40 * time.Second)
		require.Equal(t, 1, r.Count(op{Name: "ping", Key: "old"}))
		r.use("third")
		assert.Equal(t, []string{"new", "third"}, r.Open())
	})
}

func TestCheckAfterIdle(t *testing.T) {
	for after, pings := range map[time.Duration]int{0: 1, time.Nanosecond: 3} {
		script(t, cp.Config{MaxConnections: 1, CheckAfterIdle: after}, func(t *testing.T, r *rig) {
			r.use("a", "a")
			pass(time.Second)
			r.use("a")
			pass(time.Second + ms)
			r.use("a")
			assert.Equal(t, pings, r.Count(op{Name: "ping"}))
		})
	}
}

func TestIdleConnectionsThatFailTheirCheckFailNoCaller(t *testing.T) {
	for _, ping := range []func(context.Context) error{fake.Fail(errBoom), fake.Take(time.Hour)} {
		script(t, cp.Config{MaxConnections: 20}, func(t *testing.T, r *rig) {
			releaseAll(r.holdN("a", 20))
			r.On(op{Name: "ping"}, ping)
			pass(2 * time.Second)
			assert.Equal(t, 21, r.use("a"))
		})
	}
}

func TestMaxHoldTimeTakesTheConnectionBack(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1, MaxHoldTime: time.Second}, func(t *testing.T, r *rig) {
		leaked := r.hold("a")
		next := r.ask(bg, "a")
		defer next.must(t).Release()
		assert.Equal(t, time.Second, next.took)
		assert.Equal(t, 2, next.value.Conn().ID)
		require.ErrorIs(t, context.Cause(leaked.Context()), cp.ErrHoldTimeout)
		leaked.Release()
		assert.Equal(t, 1, r.Stats().InUse)
	})
}

func TestMaxHoldTimeReachesWithConnection(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1, MaxHoldTime: time.Second}, func(t *testing.T, r *rig) {
		err := r.WithConnection(bg, "a", func(*fake.Conn) error {
			pass(time.Minute)
			return errBoom
		})
		require.ErrorIs(t, err, cp.ErrHoldTimeout)
		require.ErrorIs(t, err, errBoom)
	})
}
