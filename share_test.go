package connectionpool_test

// What shares and the reserve do to single calls. The scenarios in internal/fair show them under load.

import (
	"context"
	"database/sql"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
)

type shareKey struct{}

func as(share cp.Share) context.Context { return context.WithValue(bg, shareKey{}, share) }

func shareInContext(ctx context.Context, _ cp.Details) cp.Share {
	share, _ := ctx.Value(shareKey{}).(cp.Share)
	return share
}

func TestReserveMustBeBelowTheCap(t *testing.T) {
	_, err := cp.New(fakedialer.New(new(fake.Server), fullDriver), cp.Config{MaxConnections: 3, Reserve: 3})
	require.ErrorContains(t, err, "Reserve is 3, and must be below MaxConnections, which is 3")
}

func TestReserveIsForTenantsWithNoBusySlot(t *testing.T) {
	script(t, cp.Config{MaxConnections: 4, Reserve: 2}, func(t *testing.T, r *rig) {
		defer releaseAll(r.holdN("a", 2))
		err := r.work(within(t, time.Second), "a", 0)
		require.ErrorContains(t, err, "the rest is kept for other tenants by Reserve, which is 2")
		defer r.hold("b").Release()
		require.Error(t, r.work(within(t, time.Second), "b", 0))
		r.use("c")
	})
}

func TestReserveCountsSlotsThatAreNotLent(t *testing.T) {
	for _, name := range []string{"dial", "ping", "close"} {
		script(t, cp.Config{MaxConnections: 4, Reserve: 1, HealthCheckInterval: time.Second}, func(t *testing.T, r *rig) {
			held := r.holdN("a", 3)
			release := make(chan struct{})
			defer close(release)
			r.On(op{Name: name, Key: "a"}, fake.Hang(release))
			for _, l := range held {
				if name == "ping" {
					l.Release()
				} else {
					l.Discard()
				}
			}
			pass(2 * time.Second)
			for range 5 {
				r.ask(within(t, time.Second), "a")
			}
			pass(time.Second / 2)
			require.NoError(t, r.work(within(t, ms), "b", 0), name)
			pass(time.Second)
		})
	}
}

func TestReserveAboveALoweredCap(t *testing.T) {
	script(t, cp.Config{MaxConnections: 5, Reserve: 3}, func(t *testing.T, r *rig) {
		require.NoError(t, r.SetMaxConnections(bg, 2))
		defer r.hold("a").Release()
		require.Error(t, r.work(within(t, time.Second), "a", 0))
		r.use("b")
	})
}

func TestReserveTakesTurnsAmongThoseItHoldsBack(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 6, Reserve: 2}, func(t *testing.T, r *rig) {
		held := r.holdN("light", 2)
		held[1].Release()
		defer held[0].Release()
		defer r.flood("flood", 20, ms).stop()
		pass(500 * ms)
		require.NoError(t, r.work(within(t, 5*dialTime), "light", 0))
	})
}

func TestSameDetailsInTwoGroupsAreTwoTenants(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 4, MaxPerDetails: 1}, func(t *testing.T, p *poolRig) {
		p.SetShares(shareInContext)
		jobs, view := as(cp.Share{Group: "jobs"}), p.DB(alice, "a")
		defer view.Close()
		held := p.hold(bg, "a")
		assert.Equal(t, 2, connID(t, view.QueryRowContext(jobs, "q")))
		require.NoError(t, held.Close())
		require.NoError(t, p.WithDB(jobs, alice, "a", func(db *sql.DB) error {
			assert.Equal(t, 2, connID(t, db.QueryRow("q")))
			return nil
		}))
		require.NoError(t, p.SetMinConnections(jobs, alice, "a", 1))
		all := p.StatsByDetails()
		assert.Equal(t, []string{"", "jobs"}, []string{all[0].Group, all[1].Group})
		require.NoError(t, p.SetMinConnections(bg, alice, "a", 0))
		assert.Zero(t, p.Stats().MinConnections)

		require.NoError(t, p.Drain(bg, func(cp.Details) bool { return true }))
		assert.Empty(t, p.server.Open())
		require.NoError(t, p.exec(jobs, "a", "q"))
		p.suspend(bg, "a").must(t)()
		assert.Empty(t, p.server.Open())

		p.SetShares(nil)
		require.NoError(t, p.exec(jobs, "a", "q"))
		assert.Empty(t, p.StatsByDetails()[0].Group)
	})
}

func TestTheLatestMaxApplies(t *testing.T) {
	for _, group := range []string{"", "g"} {
		poolScript(t, fullDriver, cp.Config{MaxConnections: 8}, func(t *testing.T, p *poolRig) {
			p.SetShares(shareInContext)
			var held []*sql.Conn
			for range 4 {
				held = append(held, p.hold(as(cp.Share{Group: group, Max: 4}), "a"))
			}
			ctx, cancel := context.WithTimeout(as(cp.Share{Group: group, Max: 2}), time.Second)
			defer cancel()
			require.ErrorContains(t, p.exec(ctx, "a", "q"), "at its Share.Max, which is 2")
			for _, conn := range held {
				require.NoError(t, conn.Close())
			}
			pass(0)
			assert.Len(t, p.server.Open(), 2)
			require.NoError(t, p.exec(as(cp.Share{Group: group, Max: 1}), "a", "q"))
			pass(0)
			assert.Len(t, p.server.Open(), 1)
			require.ErrorContains(t, p.SetMinConnections(as(cp.Share{Group: group, Max: 1}), alice, "a", 2), "above Share.Max")
		})
	}
}

func TestFailFastKnowsEveryLimit(t *testing.T) {
	for _, c := range []struct{ reserve, max int }{{reserve: 3}, {max: 1}} {
		poolScript(t, fullDriver, cp.Config{MaxConnections: 4, Reserve: c.reserve, FailFast: true}, func(t *testing.T, p *poolRig) {
			p.SetShares(shareInContext)
			ctx := as(cp.Share{Max: c.max})
			defer p.hold(ctx, "a").Close() //nolint:errcheck // giving back cannot fail
			require.ErrorIs(t, p.exec(ctx, "a", "q"), cp.ErrPoolExhausted)
		})
	}
}

func TestErrorsSayWhichLimitWasMetAndNameNobodyElse(t *testing.T) {
	for want, cfg := range map[string]cp.Config{
		"this tenant is at MaxPerDetails, which is 1: 2 connections in use, 0 waiting, cap 40": {MaxConnections: 40, MaxPerDetails: 1},
		"the queues are at MaxPending, which is 1":                                             {MaxConnections: 2, MaxPending: 1},
	} {
		poolScript(t, fullDriver, cfg, func(t *testing.T, p *poolRig) {
			for _, db := range []string{"a", "neighbour"} {
				defer p.hold(bg, db).Close() //nolint:errcheck // giving back cannot fail
			}
			first := startErr(func() error { return p.exec(within(t, ms), "a", "q") })
			second := p.exec(within(t, time.Second), "a", "q")
			require.Error(t, first.wait())
			require.ErrorContains(t, second, want)
			assert.NotContains(t, second.Error(), "neighbour")
		})
	}
}

func TestOneOffGroupsLeaveNoRecord(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 3}, func(t *testing.T, p *poolRig) {
		p.SetShares(shareInContext)
		for i := range 100 {
			require.NoError(t, p.exec(as(cp.Share{Group: fmt.Sprint(i), Max: 1}), "a", "q"))
		}
		assert.Len(t, p.StatsByDetails(), 3)
	})
}

func TestCallersThatAreAllLateAreStillServed(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		require.NoError(t, r.work(bg, "a", time.Minute))
		held, late := r.hold("a"), r.ask(within(t, time.Second), "a")
		pass(900 * ms)
		held.Release()
		late.must(t).Release()
	})
}

var onReplica = cp.WithTarget(bg, "replica")

func TestTargetsNeverShareAConnection(t *testing.T) {
	for _, names := range [][2]string{{"a", "a"}, {"A1", "A1"}, {"A1", "A2"}} {
		poolScript(t, switchableDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
			var dialed []string
			p.server.On(op{Name: "dial"}, func(ctx context.Context) error {
				dialed = append(dialed, cp.Target(ctx))
				return nil
			})
			for range 2 {
				require.NoError(t, p.exec(onReplica, names[0], "q"))
				require.NoError(t, p.exec(bg, names[1], "q"))
			}
			assert.Equal(t, []string{"replica", "", "replica", ""}, dialed)
			assert.Zero(t, p.Stats().Switches)
		})
	}
}

func TestAMinimumIsDialedForItsTarget(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Name: "dial"}, func(ctx context.Context) error {
			assert.Equal(t, "replica", cp.Target(ctx))
			return nil
		})
		require.NoError(t, p.SetMinConnections(onReplica, alice, "a", 2))
		require.NoError(t, p.SetMinConnections(onReplica, alice, "a", 0))
	})
}

func TestTargetsAreShownAndAllAreReached(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		require.NoError(t, p.exec(bg, "a", "q"))
		held := p.hold(onReplica, "a")
		assert.Equal(t, "replica", p.Holders()[0].Target)
		var targets []string
		for _, d := range p.StatsByDetails() {
			targets = append(targets, d.Target)
		}
		assert.ElementsMatch(t, []string{"", "replica"}, targets)
		require.NoError(t, held.Close())

		require.NoError(t, p.Drain(bg, func(d cp.Details) bool { return d.Database == "a" }))
		assert.Empty(t, p.server.Open())
		defer p.suspend(bg, "a").must(t)()
		require.ErrorIs(t, p.exec(onReplica, "a", "q"), cp.ErrSuspended)
	})
}
