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

// newDatabase returns a new login and database, on a pool with no options.
func newDatabase(t *testing.T) dialertest.Tenant {
	dialer, err := postgres.NewDialer(server.Get(t).ConnString())
	require.NoError(t, err)
	return dialertest.OpenWith(t, server.Get(t).Tenant(t), connectionpool.Config{MaxConnections: 20, Reserve: 3}, dialer)
}
