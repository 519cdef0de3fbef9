package tasks

import (
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

var server = testdb.Shared[*testdb.Postgres]{Start: testdb.StartPostgres}

func TestMain(m *testing.M) { goleak.VerifyTestMain(testdb.StopAfter(m, &server)) }

func newDialer(t *testing.T, opts ...postgres.Option) *postgres.Dialer {
	dialer, err := postgres.NewDialer(server.Get(t).ConnString(), opts...)
	require.NoError(t, err)
	return dialer
}

// newDatabase returns a new login and database, on a pool with no options.
func newDatabase(t *testing.T) dialertest.Tenant {
	return dialertest.OpenWith(t, server.Get(t).Tenant(t), connectionpool.Config{MaxConnections: 20, Reserve: 3}, newDialer(t))
}
