package connectionpool_test

import (
	"database/sql"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
)

// holdAll borrows for db until a caller would wait, and returns what it has got.
func (p *poolRig) holdAll(db string) (held []*sql.Conn) {
	for {
		conn, err := p.Acquire(within(p.t, time.Second), alice, db)
		if err != nil {
			return held
		}
		held = append(held, conn)
	}
}

// most returns how many connections db can have at once.
func (p *poolRig) most(db string) int {
	held := p.holdAll(db)
	for _, conn := range held {
		require.NoError(p.t, conn.Close())
	}
	return len(held)
}

func TestTheDefaultLimitAppliesOnceASecondTenantHasCalled(t *testing.T) {
	for _, c := range []struct{ limit, maxPerDetails, want int }{{20, 0, 14}, {5, 0, 4}, {4, 0, 4}, {20, 16, 16}, {20, -1, 20}} {
		poolScript(t, fullDriver, cp.Config{MaxConnections: c.limit, MaxPerDetails: c.maxPerDetails}, func(t *testing.T, p *poolRig) {
			if c.maxPerDetails == 0 {
				assert.Equal(t, c.limit, p.most("a"))
			}
			p.warm("b", 1)
			assert.Equal(t, c.want, p.most("a"), "though it has had more connections, with %+v", c)
			assert.Equal(t, c.want, p.StatsByDetails()[0].MaxConnections)
		})
	}
}

func TestALoneTenantsOwnMigrationIsNoSecondTenant(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 9}, func(t *testing.T, p *poolRig) {
		owner := cp.Auth{User: "owner"}
		require.NoError(t, p.WithDB(bg, owner, "a", (*sql.DB).Ping))
		assert.Equal(t, 9, p.most("a"))
		require.NoError(t, p.WithDB(bg, owner, "b", (*sql.DB).Ping))
		assert.Equal(t, 6, p.most("a"))
	})
}

func TestTheDefaultLimitFollowsTheCap(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 6}, func(t *testing.T, p *poolRig) {
		p.highest = 12
		p.warm("b", 1)
		held := p.holdAll("a")
		require.Len(t, held, 4)
		require.ErrorContains(t, p.exec(within(t, time.Second), "a", "q"), "MaxPerDetails, which is 4")
		waiting := p.call(bg, "a")
		require.NoError(t, p.SetMaxConnections(bg, 12))
		waiting.must(t)
		assert.Equal(t, 4, p.most("a"))
		for _, conn := range held {
			require.NoError(t, conn.Close())
		}
	})
}

func TestAMinimumMayBeAboveTheDefaultLimit(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 9}, func(t *testing.T, p *poolRig) {
		p.warm("a", 1)
		p.warm("b", 1)
		require.NoError(t, p.SetMinConnections(within(t, time.Second), alice, "a", 8))
		require.NoError(t, p.SetMinConnections(bg, alice, "a", 0))
	})
}

func TestLongLoansDoNotStopATenantBelowItsLimit(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 20, MaxPerDetails: 16}, func(t *testing.T, r *rig) {
		defer releaseAll(r.holdN("a", 10))
		for range 30 {
			require.NoError(t, r.work(bg, "b", ms))
			require.NoError(t, r.work(within(t, 2*dialTime), "a", ms))
			pass(100 * ms)
		}
	})
}
