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

// inEachLayout runs test on a pool for each way to reach tenants. Its details are those of a database with no scope.
func inEachLayout(t *testing.T, test func(t *testing.T, admin dialertest.Tenant, schemas bool)) {
	for name, scope := range map[string]func(shop string) postgres.Option{
		"databases":            nil,
		"WithTransactionScope": schemaScope,
		"WithScope": func(shop string) postgres.Option {
			return postgres.WithScope(func(d connectionpool.Details) postgres.Scope {
				if d.Database == shop {
					return postgres.Scope{}
				}
				return postgres.Scope{Database: shop, Schemas: []string{d.Database, "public"}}
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			admin := newDatabase(t)
			dialertest.Must(t, server.Get(t).Admin, "ALTER ROLE "+admin.Auth.User+" CREATEDB")
			if scope != nil {
				admin = dialertest.Open(t, admin.Details, 20, newDialer(t, scope(admin.Database)))
			}
			test(t, admin, scope != nil)
		})
	}
}
