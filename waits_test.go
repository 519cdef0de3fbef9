package connectionpool_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

func TestTheDeadlineOfAnAcquireBoundsOnlyItsWait(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		for range 10 { // its usual loan
			conn := p.hold(bg, "a")
			pass(time.Second)
			require.NoError(t, conn.Close())
		}
		held := p.hold(bg, "a")
		hasty := startErr(func() error {
			conn, err := p.Acquire(within(t, 400*ms), alice, "a")
			if err == nil {
				err = conn.Close()
			}
			return err
		})
		pass(300 * ms)
		p.server.On(op{Name: "exec"}, fake.Take(time.Second))
		later := p.call(bg, "a")
		require.NoError(t, held.Close())
		hasty.must(t)
		later.must(t)
	})
}

func TestAnotherDialMakesUpForOneThatIsLost(t *testing.T) {
	for _, hasConnection := range []bool{false, true} {
		paced(t, cp.Config{MaxConnections: 20}, func(t *testing.T, r *rig) {
			if hasConnection {
				defer r.hold("a").Release()
			}
			release := make(chan struct{})
			defer close(release)
			r.On(op{Name: "dial", Conn: r.dials() + 1}, fake.Hang(release))
			k := r.ask(bg, "a")
			k.must(t).Release()
			assert.Equal(t, time.Second+dialTime, k.took)
		})
	}
}

func TestSlowDialsAreNotTakenForLostOnes(t *testing.T) {
	script(t, cp.Config{MaxConnections: 20}, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial"}, fake.Take(2*time.Second))
		r.use("first")
		before := r.dials()
		r.use("a", "b")
		assert.Equal(t, before+2, r.dials())
	})
}

func TestTenantsThatCannotBeReachedLeaveRoomForANewcomer(t *testing.T) {
	for _, apart := range []time.Duration{0, 1500 * ms} {
		paced(t, cp.Config{MaxConnections: 8, WaitForServer: true}, func(t *testing.T, r *rig) {
			defer pass(time.Minute)
			defer r.flood("well", 1, 10*ms).stop()
			for i := range 3 {
				r.On(op{Name: "dial", Key: fmt.Sprint("dark", i)}, fake.Take(time.Hour))
				defer r.flood(fmt.Sprint("dark", i), 100, ms).stop()
				pass(apart)
			}
			for i := range 25 {
				pass(time.Second)
				require.NoError(t, r.work(within(t, 3*dialTime), fmt.Sprint("new", i), 0))
			}
		})
	}
}

func TestASlowCloseKeepsNobodyFromTheOtherIdleConnections(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 10}, func(t *testing.T, r *rig) {
		releaseAll(r.holdN("a", 10))
		pass(time.Minute - time.Second)
		r.On(op{Name: "close", Conn: 1}, fake.Take(3*time.Second))
		require.NoError(t, r.work(within(t, 3*dialTime), "new", 0))
		assert.Equal(t, 2, r.Count(op{Name: "close"}))
	})
}

func TestANewcomerEvictsTwoConnectionsAtMostWhereClosesAreSlow(t *testing.T) {
	for _, closeTime := range []time.Duration{3 * dialTime, 3 * time.Second} {
		paced(t, cp.Config{MaxConnections: 10}, func(t *testing.T, r *rig) {
			for i := range 10 {
				r.use(fmt.Sprint(i))
			}
			r.On(op{Name: "close"}, fake.Take(closeTime))
			k := r.ask(bg, "new")
			k.must(t).Release()
			assert.Equal(t, closeTime+dialTime, k.took, "it takes the first slot that comes free")
			assert.Equal(t, 2, r.Count(op{Name: "close"}))
		})
	}
}

func TestAcquireTimeoutIsOnTimeAfterAPause(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		resume := p.pause("a").must(t)
		defer p.hold(bg, "b").Close()
		var calls []*task[struct{}]
		for range 15 { // after the pause they join the queue in any order
			calls = append(calls, p.call(bg, "a"))
			pass(1900 * ms)
		}
		type arrivalKey struct{}
		p.SetShares(func(ctx context.Context, _ cp.Details) cp.Share {
			if ctx.Value(arrivalKey{}) == nil {
				time.Sleep(ms)
			}
			return cp.Share{}
		})
		resume()
		calls = append(calls, p.call(context.WithValue(bg, arrivalKey{}, "first"), "a"))
		for _, call := range calls {
			require.ErrorIs(t, call.wait(), cp.ErrAcquireTimeout)
			assert.Equal(t, 30*time.Second, call.took)
		}
	})
}

func TestTheReserveIsNotForListeners(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 4, Reserve: 1}, func(t *testing.T, p *poolRig) {
		for i := range 4 {
			listener := new(sqlbridge.DirectLoan)
			request := sqlbridge.Request[cp.Details]{Key: cp.Details{Database: fmt.Sprint(i)}, Stack: frames.Capture(1), Purpose: backend.Listener}
			if err := inside.Of(p.ConnectionPool).Bridge().Start(within(t, time.Second), request, listener); i < 3 {
				require.NoError(t, err)
				defer listener.End(nil)
			} else {
				require.ErrorContains(t, err, "Reserve")
			}
		}
		defer p.hold(bg, "a").Close()
		require.ErrorContains(t, p.exec(within(t, ms), "b", "q"), "4 connections in use (3 by listeners)")
	})
}
