package prompool_test

import (
	"context"
	"database/sql/driver"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/prompool"
)

// busyPool has evicted once, and has one connection in use and three idle.
func busyPool(t *testing.T) *cp.ConnectionPool {
	server := new(fake.Server)
	pool, err := cp.New(cp.DialerFunc(func(ctx context.Context, d cp.Details) (driver.Conn, error) {
		c, err := server.Dial(ctx, d.Database)
		return fake.NewMinimal(c), err
	}), cp.Config{MaxConnections: 4})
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
			series[strings.Join(key, " ")] = m.GetGauge().GetValue() + m.GetCounter().GetValue()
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
