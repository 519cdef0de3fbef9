package tasks

// These run the recipes of docs/tenants.md, which are in internal/recipes, in two members of a fleet.

import (
	"context"
	"database/sql"
	"errors"
	"strconv"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/recipes"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/internal/testkit/twoservers"
	"github.com/connectionpool/connectionpool/postgres"
)

func start(t *testing.T, cfg recipes.Config) *recipes.Service {
	s, err := recipes.Start(t.Context(), cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Member.Close()) })
	return s
}

// backfill counts how often it has filled each row.
func backfill(ctx context.Context, db *sql.DB) error {
	var done bool
	err := db.QueryRowContext(ctx, "SELECT count(*) > 0 FROM pg_attribute WHERE attrelid = to_regclass('orders') AND attname = 'filled'").Scan(&done)
	if err == nil && !done {
		_, err = db.ExecContext(ctx, "ALTER TABLE orders ADD filled int DEFAULT 0; UPDATE orders SET filled = filled + 1")
	}
	return err
}

func TestATenantsLife(t *testing.T) {
	first, second := server.Get(t), testdb.Own(t, testdb.StartPostgres)
	for _, layout := range twoservers.Layouts {
		t.Run(string(layout), func(t *testing.T) {
			t.Parallel()
			const name, neighbour = `O'Neil "Jr"`, "globex"
			ctx, cfg := t.Context(), twoservers.Prepare(t, layout, first, second)
			here, there := start(t, cfg), start(t, cfg)
			migrate := twoservers.Orders(layout)
			as := func(name string) dialertest.Tenant {
				return dialertest.Wrap(t, there.Pool, connectionpool.Details{Auth: cfg.App, Database: name})
			}
			add := func(name, id string) error { return as(name).Try(ctx, "INSERT INTO orders VALUES ($1, $2)", name, id) }
			inBoth := func(do func(*recipes.Service) error) {
				var both sync.WaitGroup
				for _, s := range []*recipes.Service{here, there} {
					both.Go(func() { assert.NoError(t, do(s)) })
				}
				both.Wait()
			}
			report := func(want map[string]int) {
				t.Helper()
				counts, err := there.CountOrders(ctx)
				require.NoError(t, err)
				assert.Equal(t, want, counts)
			}

			for _, name := range []string{name, neighbour} {
				inBoth(func(s *recipes.Service) error { return s.SignUp(ctx, name, migrate) })
				require.NoError(t, add(name, "1"))
			}
			require.NoError(t, add(name, "2"))
			report(map[string]int{name: 2, neighbour: 1})

			latest := func(ctx context.Context, db *sql.DB) error { return errors.Join(migrate(ctx, db), backfill(ctx, db)) }
			inBoth(func(s *recipes.Service) error { return s.MigrateAll(ctx, latest) })
			assert.Equal(t, "2 1", as(name).Text("SELECT count(*) FROM orders WHERE filled = 1")+" "+as(neighbour).Text("SELECT sum(filled) FROM orders"))
			if layout == recipes.Rows {
				db := postgres.NewDB(there.Pool, cfg.App, name)
				require.NoError(t, postgres.CheckRowSecurity(ctx, db))
			}

			for i, home := range []*testdb.Postgres{second, first} {
				inBoth(func(s *recipes.Service) error {
					return s.Move(ctx, name, []string{recipes.Second, recipes.First}[i], latest)
				})
				assert.Equal(t, strconv.Itoa(home.Port), as(name).Text("SHOW port"))
				require.NoError(t, add(name, strconv.Itoa(3+i)))
				report(map[string]int{name: 3 + i, neighbour: 1})
			}

			require.NoError(t, here.Offboard(ctx, name))
			require.Error(t, add(name, "5"))
			report(map[string]int{neighbour: 1})
			require.NoError(t, here.SignUp(ctx, name, latest))
			dialertest.Eventually(t, "it is found", func() bool { return as(name).Try(ctx, "SELECT") == nil })
			report(map[string]int{name: 0, neighbour: 1})
		})
	}
}

func TestAMoveThatFailsLeavesNoCopyBehind(t *testing.T) {
	first, second := server.Get(t), testdb.Own(t, testdb.StartPostgres)
	// Each first statement keeps the old copy from being removed, and the second lets it go.
	obstacles := map[recipes.Layout][2]string{
		recipes.Databases: {"ALTER DATABASE initech IS_TEMPLATE true", "ALTER DATABASE initech IS_TEMPLATE false"},
		recipes.Schemas: {
			"CREATE EXTENSION citext; ALTER EXTENSION citext ADD SCHEMA initech",
			"ALTER EXTENSION citext DROP SCHEMA initech; DROP EXTENSION citext",
		},
		recipes.Rows: {
			"CREATE TABLE directory.pins (tenant text, id text, FOREIGN KEY (tenant, id) REFERENCES orders); INSERT INTO directory.pins TABLE orders",
			"DROP TABLE directory.pins",
		},
	}
	for _, layout := range twoservers.Layouts {
		t.Run(string(layout), func(t *testing.T) {
			t.Parallel()
			const name = "initech"
			ctx, cfg := t.Context(), twoservers.Prepare(t, layout, first, second)
			s := start(t, cfg)
			migrate := func(ctx context.Context, db *sql.DB) error {
				_, err := db.ExecContext(ctx, "CREATE TABLE IF NOT EXISTS versions (n int)") // as a migration tool keeps
				return errors.Join(err, twoservers.Orders(layout)(ctx, db))
			}
			tenant := dialertest.Wrap(t, s.Pool, connectionpool.Details{Auth: cfg.App, Database: name})
			operator := twoservers.At(t, first, connectionpool.Details{Auth: cfg.Operator, Database: cfg.Shared})
			require.NoError(t, s.SignUp(ctx, name, migrate))
			moveHalfWay := func() {
				tenant.Do("INSERT INTO orders VALUES ('initech', 'old')")
				operator.Do(obstacles[layout][0])
				require.Error(t, s.Move(ctx, name, recipes.Second, migrate))
				operator.Do(obstacles[layout][1])
				require.Equal(t, strconv.Itoa(second.Port), tenant.Text("SHOW port"))
				tenant.Do("UPDATE orders SET id = 'new'")
			}

			moveHalfWay()
			require.ErrorContains(t, s.Move(ctx, name, recipes.First, migrate), "has not finished")
			require.NoError(t, s.Move(ctx, name, recipes.Second, migrate))
			require.NoError(t, s.Move(ctx, name, recipes.First, migrate))
			assert.Equal(t, "new", tenant.Text("SELECT string_agg(id, ' ') FROM orders"))

			tenant.Do("DELETE FROM orders")
			moveHalfWay()
			require.NoError(t, s.Offboard(ctx, name))
			require.NoError(t, s.SignUp(ctx, name, migrate))
			dialertest.Eventually(t, "it is found", func() bool { return tenant.Try(ctx, "SELECT") == nil })
			assert.Equal(t, "0", tenant.Text("SELECT count(*) FROM orders"))
		})
	}
}

func migrateOnline(ctx context.Context, s *recipes.Service, name string, migrate func(*sql.DB) error) error {
	resume, err := s.Member.Pause(ctx, name)
	if err != nil {
		return err
	}
	defer resume()
	return postgres.WithAllRows(ctx, s.Pool, s.Operator, name, migrate)
}

func TestMigratingUnderAPauseAndListening(t *testing.T) {
	first, second := server.Get(t), testdb.Own(t, testdb.StartPostgres)
	for _, layout := range twoservers.Layouts {
		t.Run(string(layout), func(t *testing.T) {
			t.Parallel()
			cfg := twoservers.Prepare(t, layout, first, second)
			here, there := start(t, cfg), start(t, cfg)
			require.NoError(t, here.SignUp(t.Context(), "acme", twoservers.Orders(layout)))
			acme := dialertest.Wrap(t, there.Pool, connectionpool.Details{Auth: cfg.App, Database: "acme"})
			acme.Do("INSERT INTO orders VALUES ('acme', '1')")
			assert.Equal(t, "1", acme.Text("SELECT id FROM orders"))

			ctx, stop := context.WithCancel(t.Context())
			pool, tenant := there.Pool, acme.Details
			var cache sync.Map
			heard := make(chan error)
			go func() {
				err := postgres.Listen(ctx, pool, tenant, []string{"changes"},
					cache.Clear, // it may have missed some
					func(n *pgconn.Notification) { cache.Delete(n.Payload) })
				heard <- err
			}()
			require.NoError(t, migrateOnline(t.Context(), here, "acme", func(db *sql.DB) error {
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
