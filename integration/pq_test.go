package integration

import (
	"context"
	"database/sql"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

func TestManyTenantsThroughLibPQ(t *testing.T) {
	b := postgresDriver("postgres")(t)
	tenants := []cp.Details{b.details, b.other}
	for len(tenants) < 20 {
		tenants = append(tenants, pg.Get(t).Tenant(t))
	}
	var meter dialertest.Meter
	dialertest.ManyTenants(t, dialertest.Open(t, b.details, 5, meter.Wrap(b.dialer)).ConnectionPool, tenants)
	assert.Equal(t, 5, meter.Peak())
}

func TestCloseStopsStatementsOfOtherDrivers(t *testing.T) {
	for _, name := range []string{"postgres", "pgx"} {
		t.Run(name, func(t *testing.T) {
			b := postgresDriver(name)(t)
			p := dialertest.Open(t, b.details, 1, b.dialer)
			running := func() int { return pg.Get(t).Sessions(t, p.Auth.User, "%pg_sleep%") }
			done := make(chan error)
			go func() { done <- p.Try(context.Background(), b.dialect.slow) }()
			dialertest.Eventually(t, "it starts", func() bool { return running() == 1 })
			require.NoError(t, p.Close())
			require.ErrorIs(t, <-done, cp.ErrPoolClosed)
			dialertest.Eventually(t, "it stops", func() bool { return running() == 0 })
		})
	}
}

func TestCopyThroughLibPQTwice(t *testing.T) {
	b := postgresDriver("postgres")(t)
	p := dialertest.Open(t, b.details, 1, b.dialer)
	p.Do("CREATE TABLE t (n int)")
	for range 2 {
		require.NoError(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(tx *sql.Tx) error {
			stmt, err := tx.Prepare("COPY t (n) FROM STDIN")
			require.NoError(t, err)
			defer stmt.Close()
			for _, row := range [][]any{{1}, {2}, {3}, nil} {
				_, err = stmt.Exec(row...)
				require.NoError(t, err)
			}
			return nil
		}))
	}
	assert.Equal(t, "12", p.Text("SELECT sum(n) FROM t"))
}
