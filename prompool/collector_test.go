package prompool_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
	"github.com/connectionpool/connectionpool/prompool"
)

// busyPool has evicted once, and has one connection in use and three idle.
func busyPool(t *testing.T) *cp.ConnectionPool {
	pool, err := cp.New(fakedialer.New(new(fake.Server), fakedialer.Minimal), cp.Config{MaxConnections: 4})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, pool.Close()) })
	for _, db := range []string{"gone", "a", "b\xff", "c"} {
		require.NoError(t, pool.Ping(t.Context(), cp.Auth{User: "u", Password: "old-secret"}, db))
	}
	conn, err := pool.Acquire(t.Context(), cp.Auth{User: "u", Password: "new-secret"}, "a")
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return pool
}

// gather returns each series as its name and its label values, without db_name.
func gather(t *testing.T, all ...prometheus.Collector) map[string]float64 {
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(all...)
	families, err := registry.Gather()
	require.NoError(t, err)
	series := make(map[string]float64)
	for _, family := range families {
		assert.NotContains(t, family.String(), "secret")
		for _, m := range family.GetMetric() {
			key := []string{family.GetName()}
			for _, label := range m.GetLabel() {
				if label.GetValue() != "main" {
					key = append(key, label.GetValue())
				}
			}
			series[strings.Join(key, " ")] = m.GetGauge().GetValue() + m.GetCounter().GetValue() + m.GetHistogram().GetSampleSum()
			for _, b := range m.GetHistogram().GetBucket() {
				series[fmt.Sprint(key[0], " ", b.GetUpperBound())] = float64(b.GetCumulativeCount())
			}
		}
	}
	return series
}

func TestFigures(t *testing.T) {
	collector := prompool.NewCollector("main", busyPool(t))
	series := gather(t, collector)
	assert.Subset(t, series, map[string]float64{
		"go_sql_max_open_connections": 4, "go_sql_open_connections": 4, "go_sql_in_use_connections": 1, "go_sql_idle_connections": 3,
		"connectionpool_dials_total": 5, "connectionpool_closed_total evicted": 1, "connectionpool_refused_total timeout": 0,
	})
	for name := range series {
		assert.NotContains(t, name, "tenant", "those are opt-in")
	}
	problems, err := testutil.CollectAndLint(collector)
	require.NoError(t, err)
	assert.Empty(t, problems)
}

func TestTenantsAreMergedAndBounded(t *testing.T) {
	series := gather(t, prompool.NewCollector("main", busyPool(t), prompool.WithTenants(2)))
	const open = "connectionpool_tenant_open_connections "
	assert.Subset(t, series, map[string]float64{open + "a u": 2, open + "b\uFFFD u": 1, open + "(other) (other)": 1})
	assert.NotContains(t, series, open+"c u")
}

func TestAnIncident(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, err := cp.New(fakedialer.New(new(fake.Server), fakedialer.Minimal), cp.Config{MaxConnections: 10})
		require.NoError(t, err)
		defer pool.Close()
		pool.SetShares(func(_ context.Context, d cp.Details) cp.Share {
			if strings.HasPrefix(d.Database, "idle") {
				return cp.Share{}
			}
			return cp.Share{Group: "shard", Max: 1}
		})
		hold := func(db string) func() error {
			conn, err := pool.Acquire(t.Context(), cp.Auth{User: "u"}, db)
			require.NoError(t, err)
			return conn.Close
		}
		for _, release := range []func() error{hold("idle1"), hold("idle1"), hold("idle2"), hold("idle2")} {
			require.NoError(t, release())
		}
		defer hold("holder")() //nolint:errcheck // giving back cannot fail
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		for i := range 26 {
			go func() { _ = pool.Ping(ctx, cp.Auth{User: "u"}, fmt.Sprint("starved", max(i-18, 0)/2)) }()
		}
		inside.Of(pool).Fleet().Store(&inside.Fleet{Name: "billing", Budget: 40, Share: 10, Demand: 12, Members: 3})
		synctest.Wait()

		collector := prompool.NewCollector("main", pool, prompool.WithTenants(2))
		assert.Subset(t, gather(t, collector), map[string]float64{
			"connectionpool_tenant_in_use_connections holder u": 1, "connectionpool_tenant_pending_requests starved0 u": 20,
			"connectionpool_tenant_open_connections (other) (other)": 4, "connectionpool_tenant_pending_requests (other) (other)": 6,
			"connectionpool_group_in_use_connections shard": 1, "connectionpool_group_pending_requests shard": 26,
			"connectionpool_fleet_share_connections billing": 10, "connectionpool_fleet_budget_connections billing": 40,
			"connectionpool_fleet_demand_connections billing": 12, "connectionpool_fleet_members billing": 3,
			"connectionpool_switches_total": 0,
		})
		time.Sleep(3 * time.Second)
		assert.Subset(t, gather(t, collector), map[string]float64{
			"connectionpool_wait_seconds": 52, "connectionpool_wait_seconds 0.0001": 5,
			"connectionpool_wait_seconds 1": 5, "connectionpool_wait_seconds 5": 31,
		})
	})
}

func TestSharesARegistryWithTheCollectorForSQLDB(t *testing.T) {
	pool := busyPool(t)
	db := pool.DB(cp.Auth{}, "legacy")
	defer db.Close()
	series := gather(t, collectors.NewDBStatsCollector(db, "legacy"), prompool.NewCollector("main", pool))
	for name := range series {
		if strings.HasPrefix(name, "go_sql_") && !strings.HasSuffix(name, " legacy") {
			assert.Contains(t, series, name+" legacy", "the standard collector has no such name")
		}
	}
}
