package tasks

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

func TestReadingFromAReplica(t *testing.T) {
	primary := testdb.Own(t, testdb.StartPostgres)
	d := primary.Tenant(t)
	replica, err := primary.StartReplica()
	testdb.Require(t, err)
	defer replica.Stop()
	primaryURL, replicaURL := primary.ConnString(), replica.ConnString()

	dialer, err := postgres.NewDialer(primaryURL,
		postgres.WithRoute(func(ctx context.Context, _ connectionpool.Details) (postgres.Route, error) {
			if connectionpool.Target(ctx) == "replica" {
				return postgres.Route{ConnString: replicaURL}, nil
			}
			return postgres.Route{}, nil
		}))
	require.NoError(t, err)
	tenant := dialertest.Open(t, d, 2, dialer)
	ctx, db := t.Context(), tenant.View()

	var onStandby bool
	err = db.QueryRowContext(connectionpool.WithTarget(ctx, "replica"), "SELECT pg_is_in_recovery()").Scan(&onStandby)
	require.NoError(t, err)
	assert.True(t, onStandby)
	dialertest.Must(t, db, "CREATE TABLE orders ()")

	replicaURL = fmt.Sprintf("postgres://%s,%s?target_session_attrs=prefer-standby&sslmode=disable", replica.Addr(), primary.Addr())
	for _, want := range []bool{true, false} {
		tenant.Redial()
		require.NoError(t, db.QueryRowContext(connectionpool.WithTarget(ctx, "replica"), "SELECT pg_is_in_recovery()").Scan(&onStandby))
		assert.Equal(t, want, onStandby)
		replica.Stop()
	}
}
