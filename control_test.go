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

func is(key string) func(string) bool { return func(k string) bool { return k == key } }

func TestRaisingTheCapServesWaiters(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		defer r.hold("a").Release()
		k := r.ask(bg, "b")
		r.highest = 2
		require.NoError(t, r.SetMaxConnections(bg, 2))
		k.must(t).Release()
		assert.Equal(t, 2, r.MaxConnections())
	})
}

func TestLoweringTheCapWaitsForBorrowers(t *testing.T) {
	script(t, cp.Config{MaxConnections: 4}, func(t *testing.T, r *rig) {
		r.use("idle")
		held := r.holdN("a", 3)
		require.ErrorIs(t, r.SetMaxConnections(within(t, ms), 2), context.DeadlineExceeded)
		assert.Equal(t, 2, r.MaxConnections(), "the new cap stays")
		assert.Equal(t, []string{"a", "a", "a"}, r.Open())

		lowering := startErr(func() error { return r.SetMaxConnections(bg, 1) })
		held[0].Release()
		assert.False(t, lowering.finished())
		releaseAll(held)
		lowering.must(t)
		assert.Equal(t, []string{"a"}, r.Open())
		assert.EqualValues(t, 3, r.Stats().Closed.Resized)
	})
}

func TestSettingsThatCannotWorkChangeNothing(t *testing.T) {
	script(t, cp.Config{MaxConnections: 5, MaxPerDetails: 3}, func(t *testing.T, r *rig) {
		require.NoError(t, r.SetMinConnections(bg, "a", 3))
		before := r.Stats()
		assert.Regexp(t, `4 .*MaxPerDetails.* 3`, r.SetMinConnections(bg, "a", 4))
		assert.Regexp(t, `add up to 6.* cap of 5`, r.SetMinConnections(bg, "b", 3))
		assert.Regexp(t, `-1 is below 0`, r.SetMinConnections(bg, "b", -1))
		assert.Regexp(t, `cap of 2 .* add up to 3`, r.SetMaxConnections(bg, 2))
		assert.Regexp(t, `is 0.* at least 1`, r.SetMaxConnections(bg, 0))
		assert.Regexp(t, `nil`, r.Drain(bg, nil))
		assert.Equal(t, before, r.Stats())
	})
}

func TestMinimumIsKeptUntilRemoved(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 5, IdleTimeout: time.Second, MaxLifetime: time.Minute}, func(t *testing.T, r *rig) {
		require.NoError(t, r.SetMinConnections(bg, "a", 3))
		assert.Equal(t, 3, r.Stats().Idle)
		releaseAll(r.holdN("a", 5))
		pass(2 * time.Second)
		assert.Equal(t, 3, r.Stats().Idle)

		r.hold("a").Discard()
		pass(70 * time.Second)
		assert.Equal(t, 3, r.Stats().Idle)
		assert.Equal(t, 9, r.dials())

		require.NoError(t, r.SetMinConnections(bg, "a", 0))
		pass(0)
		assert.Empty(t, r.Open())
	})
}

func TestMinimumEvictsNobody(t *testing.T) {
	script(t, cp.Config{MaxConnections: 2}, func(t *testing.T, r *rig) {
		r.use("x")
		warming := startErr(func() error { return r.SetMinConnections(bg, "a", 2) })
		pass(10 * time.Second)
		assert.False(t, warming.finished())
		assert.Equal(t, []string{"a", "x"}, r.Open())
		r.hold("x").Discard()
		warming.must(t)
	})
}

func TestDrain(t *testing.T) {
	script(t, cp.Config{MaxConnections: 5}, func(t *testing.T, r *rig) {
		r.use("b")
		held := r.hold("a")
		r.use("a")
		draining := startErr(func() error { return r.Drain(bg, is("a")) })
		assert.Equal(t, []string{"a", "b"}, r.Open())
		assert.Equal(t, 4, r.use("a"), "a later call dials anew")
		assert.False(t, draining.finished())
		held.Release()
		draining.must(t)
		assert.True(t, held.Conn().Closed())
		assert.Equal(t, []string{"a", "b"}, r.Open())
	})
}

func TestDrainOutlivesItsContext(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		held := r.hold("a")
		require.ErrorIs(t, r.Drain(within(t, ms), is("a")), context.DeadlineExceeded)
		held.Release()
		assert.Equal(t, 2, r.use("a"))
	})
}

func TestDrainRedialsForWaiters(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial", Conn: 1}, fake.Take(time.Hour))
		k := r.ask(bg, "a")
		require.NoError(t, r.Drain(bg, is("a")))
		defer k.must(t).Release()
		assert.Equal(t, 2, k.value.Conn().ID)
	})
}

func TestDrainClearsTheBackoffAndMayCallThePool(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial"}, fake.Fail(errBoom))
		for range 4 {
			require.Error(t, r.work(bg, "a", 0))
		}
		r.Play(nil)
		require.NoError(t, r.Drain(bg, func(string) bool { return r.MaxConnections() == 1 }))
		require.NoError(t, r.work(bg, "a", 0))
	})
}
