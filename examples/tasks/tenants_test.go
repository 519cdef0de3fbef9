package tasks

import (
	"context"
	"database/sql"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

func TestMigratingUnderAPauseAndListening(t *testing.T) {
	for layout, scope := range map[string]postgres.Scope{
		"databases": {},
		"schemas":   {Schemas: []string{"public"}},
		"rows":      {Settings: map[string]string{"app.tenant": "acme"}},
	} {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			tenant := server.Get(t).Tenant(t)
			admin, name := tenant.Auth, tenant.Database
			join := func() (*connectionpool.ConnectionPool, *fleet.Member) {
				dialer := newDialer(t, postgres.WithTransactionScope(func(context.Context, connectionpool.Details) postgres.Scope { return scope }))
				pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 10})
				require.NoError(t, err)
				member, err := fleet.Join(t.Context(), pool, fleet.Config{Name: name, Budget: 20, ConnString: testdb.PostgresDSN(server.Get(t).ConnString(), tenant)})
				require.NoError(t, err)
				t.Cleanup(func() { assert.NoError(t, member.Close()) })
				return pool, member
			}
			migrator, member := join()
			migrateOnline := func(ctx context.Context, pool *connectionpool.ConnectionPool, migrate func(*sql.DB) error) error {
				resume, err := member.Pause(ctx, name)
				if err != nil {
					return err
				}
				defer resume()
				return pool.WithDB(ctx, admin, name, migrate)
			}
			pool, _ := join()
			acme := dialertest.Wrap(t, pool, tenant)
			acme.Do("CREATE TABLE orders AS SELECT '1' AS id")
			assert.Equal(t, "1", acme.Text("SELECT id FROM orders"))

			ctx, stop := context.WithCancel(t.Context())
			var cache sync.Map
			heard := make(chan error)
			go func() {
				err := postgres.Listen(ctx, pool, tenant, []string{"changes"},
					cache.Clear, // it may have missed some
					func(n *pgconn.Notification) { cache.Delete(n.Payload) })
				heard <- err
			}()
			require.NoError(t, migrateOnline(t.Context(), migrator, func(db *sql.DB) error {
				_, err := db.Exec("ALTER TABLE orders ALTER id TYPE int USING id::int + 1")
				return err
			}))
			assert.Equal(t, "2", acme.Text("SELECT id FROM orders"))
			cache.Store("stale", true)
			dialertest.Eventually(t, "it is heard", func() bool {
				acme.Do("NOTIFY changes, 'stale'")
				_, kept := cache.Load("stale")
				return !kept
			})
			stop()
			require.ErrorIs(t, <-heard, context.Canceled)
		})
	}
}
