package connectionpool_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/waitcheck"
)

const switchTime = ms / 2

func switching(t *testing.T, cfg cp.Config, test func(*testing.T, *poolRig)) {
	poolScript(t, switchableDriver, cfg, func(t *testing.T, p *poolRig) {
		p.server.On(op{Name: "dial"}, fake.Take(dialTime))
		p.server.On(op{Name: "switch"}, fake.Take(switchTime))
		p.server.On(op{Name: "exec"}, fake.Take(ms))
		test(t, p)
	})
}

// flood calls until stop is called, which returns the longest that a call took.
func (p *poolRig) flood(callers int, query string, db func() string) (stop func() time.Duration) {
	ctx, cancel := context.WithCancel(bg)
	var group sync.WaitGroup
	longest := make([]time.Duration, callers)
	for i := range callers {
		group.Go(func() {
			for began := time.Now(); p.exec(ctx, db(), query) == nil; began = time.Now() {
				longest[i] = max(longest[i], time.Since(began))
			}
			assert.Error(p.t, ctx.Err())
		})
	}
	return func() (most time.Duration) {
		cancel()
		group.Wait()
		for _, took := range longest {
			most = max(most, took)
		}
		return most
	}
}

func prefixed(prefix string, draw func() string) func() string {
	return func() string { return prefix + draw() }
}

func TestOwnSessionThenASwitchThenADial(t *testing.T) {
	switching(t, cp.Config{MaxConnections: 4}, func(t *testing.T, p *poolRig) {
		for i := range 1000 {
			require.NoError(t, p.exec(bg, fmt.Sprint("A", i), "q"))
		}
		held := p.hold(bg, "A999")
		assert.Equal(t, 2, p.nextID("A0"))
		require.NoError(t, held.Close())
		assert.Equal(t, []int{2, 1, 3, 4}, []int{p.nextID("A0"), p.nextID("A999"), p.nextID("B0"), p.nextID("alone")})
		s := p.Stats()
		assert.EqualValues(t, 999, s.Switches)
		assert.Equal(t, []time.Duration{999 * switchTime, 4 * dialTime}, []time.Duration{s.SwitchTime, s.DialTime})
	})
}

func TestSteadyLoadMakesNoDialsAndTurnsAreShort(t *testing.T) {
	switching(t, cp.Config{MaxConnections: 20}, func(t *testing.T, p *poolRig) {
		defer p.flood(20, "q", func() string { return "alone" })()
		defer p.flood(50, "q", prefixed("B", zipf(100)))()
		stop := p.flood(50, "q", prefixed("A", zipf(100)))
		pass(time.Second)
		stop()
		stop = p.flood(50, "q", prefixed("A", zipf(100)))
		pass(3 * time.Second) // the last slot to even out moves when chance allows, which can take over a second
		dials := p.Stats().Dials
		pass(3 * time.Second)
		assert.Equal(t, dials, p.Stats().Dials)
		assert.Less(t, stop(), 10*dialTime)
	})
}

func TestBusyScopedTenantDialsForItsShareWhileSwitchesGoOn(t *testing.T) {
	switching(t, cp.Config{MaxConnections: 20}, func(t *testing.T, p *poolRig) {
		defer p.flood(20, "q", func() string { return "alone" })()
		pass(time.Second)
		defer p.flood(20, "q", func() string { return "Abusy" })()
		defer p.flood(1, "q", prefixed("A", zipf(100)))()
		pass(time.Second)
		open := map[string]int{}
		for _, s := range p.StatsByDetails() {
			open[s.Database] = s.Open
		}
		assert.InDelta(t, open["alone"], open["Abusy"], 3)
	})
}

func TestTenantOfItsOwnGetsInBesideScopedOnes(t *testing.T) {
	switching(t, cp.Config{MaxConnections: 4}, func(t *testing.T, p *poolRig) {
		defer p.flood(50, "q", prefixed("A", zipf(100)))()
		pass(time.Second)
		for _, db := range []string{"alone", "B0"} {
			require.NoError(t, p.exec(within(t, 3*dialTime), db, "q"), db)
		}
	})
}

func TestHungScopedTenantLeavesItsNeighboursASession(t *testing.T) {
	switching(t, cp.Config{MaxConnections: 8}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Query: "hang"}, fake.Take(time.Hour))
		stop := p.flood(2, "q", prefixed("A", zipf(5)))
		pass(time.Second)
		defer p.flood(40, "hang", func() string { return "Ahung" })()
		pass(5 * time.Second)
		assert.Less(t, stop(), 3*dialTime)
	})
}

func TestRefusedSwitchCostsNoSessionAndIsNeverLent(t *testing.T) {
	switching(t, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		p.warm("A", 1) // whose details are also those that the kin has in common
		p.server.On(op{Name: "switch", Key: "Abad"}, fake.Fail(fmt.Errorf("%w: %w", backend.ErrRefused, errBoom)))
		for range 5 {
			require.ErrorIs(t, p.exec(bg, "Abad", "q"), errBoom)
		}
		assert.Equal(t, 1, p.nextID("A"))
		assert.Equal(t, 1, p.server.Count(op{Name: "switch", Key: "A"}))
		assert.EqualValues(t, 3, p.Stats().SwitchErrors)
	})
}

func TestBrokenSwitchFailsNoCaller(t *testing.T) {
	for _, fault := range []op{{Name: "switch"}, {Name: "ping"}} {
		switching(t, cp.Config{MaxConnections: 4}, func(t *testing.T, p *poolRig) {
			p.warm("A0", 4)
			pass(2 * time.Second)
			p.server.On(fault, fake.Fail(errBoom))
			if fault.Name == "ping" {
				p.server.On(fault, fake.Take(time.Hour))
			}
			require.NoError(t, p.exec(within(t, 2*time.Second), "A1", "q"))
		})
	}
}

func TestSwitchHasATimeLimitAndCloseStopsIt(t *testing.T) {
	switching(t, cp.Config{MaxConnections: 1, DialTimeout: time.Second}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Name: "switch"}, fake.Take(time.Hour))
		p.warm("A0", 1)
		_ = p.exec(within(t, 2*time.Second), "A1", "q")
		assert.Equal(t, 2, p.nextID("A1"))
		caller := startErr(func() error { return p.exec(bg, "A2", "q") })
		closing := startErr(p.Close)
		closing.must(t)
		assert.Zero(t, closing.took)
		require.ErrorIs(t, caller.wait(), cp.ErrPoolClosed)
	})
}

func TestLifetimeCountsFromTheDial(t *testing.T) {
	switching(t, cp.Config{MaxConnections: 1, MaxLifetime: time.Second}, func(t *testing.T, p *poolRig) {
		for i := range 11 {
			p.nextID(fmt.Sprint("A", i))
			pass(100 * ms)
		}
		assert.EqualValues(t, 1, p.Stats().Closed.Lifetime)
	})
}

func TestScopedTenantsAreDrainedAndSuspendedApartOrTogether(t *testing.T) {
	switching(t, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		held := p.hold(bg, "A0")
		p.warm("A1", 1)
		require.NoError(t, held.Close())
		require.NoError(t, p.Drain(bg, func(d cp.Details) bool { return d.Database == "A0" }))
		assert.Equal(t, []string{"A1"}, p.server.Open())
		defer p.suspend(bg, "A").must(t)()
		synctest.Wait()
		assert.Empty(t, p.server.Open())
		require.ErrorIs(t, p.exec(bg, "A2", "q"), cp.ErrSuspended)
	})
}

func TestAMinimumsSessionIsNotSwitchedAway(t *testing.T) {
	switching(t, cp.Config{MaxConnections: 3}, func(t *testing.T, p *poolRig) {
		require.NoError(t, p.SetMinConnections(bg, alice, "A0", 1))
		assert.Equal(t, []int{2, 1}, []int{p.nextID("A1"), p.nextID("A0")})
	})
}

// A switch that a drain cuts short ends with no event. The dial that takes its place begins a new wait.
func TestADialInPlaceOfALostSwitchIsAConnectionComing(t *testing.T) {
	cfg := cp.Config{MaxConnections: 3}
	poolScript(t, switchableDriver, cfg, func(t *testing.T, p *poolRig) {
		checker := waitcheck.New(p.ConnectionPool, cfg)
		p.warm("A1", 1)
		p.server.On(op{Name: "dial"}, fake.Take(dialTime))
		p.server.On(op{Name: "switch"}, fake.Take(dialTime))
		for range 3 {
			defer startErr(func() error { return p.exec(bg, "A2", "q") }).must(t)
		}
		watch := func() {
			for range 19 {
				pass(ms)
				require.NoError(t, checker.Check())
			}
		}
		watch()
		drain := startErr(func() error { return p.Drain(bg, func(d cp.Details) bool { return d.Database == "A2" }) })
		watch()
		drain.must(t)
	})
}
