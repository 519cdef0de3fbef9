package integration

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/link"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

// These are two of the simulator's scenarios on a real server. They count
// connections, and leave waits to the simulator.

// keepCalling runs query from so many callers until the test ends.
func keepCalling(t *testing.T, p dialertest.Tenant, callers int, query string, mustSucceed bool) {
	var group sync.WaitGroup
	t.Cleanup(group.Wait)
	for range callers {
		group.Go(func() {
			for t.Context().Err() == nil {
				if err := p.Try(t.Context(), query); err != nil && t.Context().Err() == nil {
					assert.False(t, mustSucceed, "%v", err)
					time.Sleep(10 * time.Millisecond)
				}
			}
		})
	}
}

func statsOf(p dialertest.Tenant) cp.Stats {
	for _, s := range p.StatsByDetails() {
		if s.Database == p.Database {
			return s.Stats
		}
	}
	return cp.Stats{}
}

func TestATableLockCostsABusyNeighbourOneConnectionAtMost(t *testing.T) {
	b := bundledPostgres(t)
	busy := dialertest.Open(t, b.details, 20, b.dialer)
	locked := busy.As(b.other)
	locker := dialertest.Open(t, b.other, 1, b.dialer).Hold()
	dialertest.Must(t, locker, "CREATE TABLE t (n int)")
	dialertest.Must(t, locker, "BEGIN; LOCK t")

	keepCalling(t, busy, 10, "SELECT pg_sleep(0.005)", true)
	await(t, 30*time.Second, "the neighbour has its connections", func() bool { return statsOf(busy).Open == 10 })
	keepCalling(t, locked, 40, "SELECT * FROM t", false)
	await(t, 30*time.Second, "the locked tenant has the rest", func() bool { return statsOf(locked).InUse >= 10 })

	before := statsOf(busy)
	time.Sleep(3 * time.Second)
	after := statsOf(busy)
	assert.GreaterOrEqual(t, after.Open, 9)
	assert.Greater(t, after.Acquires, before.Acquires+100)
}

func TestADarkShardHoldsOnlyItsGroupsSlots(t *testing.T) {
	server := pg.Get(t)
	shard, err := link.New(server.Addr())
	require.NoError(t, err)
	onShard, healthy := server.Tenant(t), []cp.Details{server.Tenant(t), server.Tenant(t), server.Tenant(t)}
	isDark := func(d cp.Details) bool { return strings.HasPrefix(d.Database, "dark") }
	dialer, err := postgres.NewDialer(server.ConnString(), postgres.WithRoute(func(_ context.Context, d cp.Details) (postgres.Route, error) {
		if isDark(d) {
			return postgres.Route{ConnString: testdb.PostgresConnString(shard.Port()), Database: onShard.Database}, nil
		}
		return postgres.Route{}, nil
	}))
	require.NoError(t, err)
	p := dialertest.Open(t, healthy[0], 20, dialer)
	t.Cleanup(shard.Stop)
	p.SetShares(func(_ context.Context, d cp.Details) cp.Share {
		if isDark(d) {
			return cp.Share{Group: "shard", Max: 14}
		}
		return cp.Share{}
	})
	held := func() (n int) {
		for _, s := range p.StatsByDetails() {
			if s.Group == "shard" {
				n += s.Open
			}
		}
		return n
	}

	for i := range 50 {
		keepCalling(t, p.As(cp.Details{Auth: onShard.Auth, Database: fmt.Sprint("dark", i)}), 2, "SELECT pg_sleep(0.01)", false)
	}
	await(t, 30*time.Second, "the shard has its slots", func() bool { return held() == 14 })
	shard.Silence(true)
	shard.Forget()

	// Were a newcomer to wait for one of the shard's slots, that would be for DialTimeout or for ever.
	for range 10 {
		time.Sleep(100 * time.Millisecond)
		for _, d := range healthy {
			require.NoError(t, p.As(d).Try(dialertest.Within(t, 5*time.Second), "SELECT 1"))
		}
		require.NoError(t, p.Drain(t.Context(), func(d cp.Details) bool { return !isDark(d) }))
		assert.LessOrEqual(t, held(), 14)
	}
	assert.GreaterOrEqual(t, p.Stats().Pending, 80, "the shard's callers are stuck")
}
