package integration

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"testing"

	"github.com/jmoiron/sqlx"
	"github.com/pressly/goose/v3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"

	"github.com/lib/pq"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/postgres"
)

var (
	pool     *connectionpool.ConnectionPool // from connectionpool.New
	tenantOf func(context.Context) (connectionpool.Details, error)
)

func Example() {
	db := pool.DBFunc(tenantOf)
	defer db.Close()

	x := sqlx.NewDb(db, "pgx") // the name only picks the placeholder style
	orm, err := gorm.Open(gormpostgres.New(gormpostgres.Config{Conn: db}), &gorm.Config{DisableAutomaticPing: true})
	log.Print(x.DriverName(), orm.Error, err)
}

func migrateAll(ctx context.Context, pool *connectionpool.ConnectionPool, tenants []connectionpool.Details, files fs.FS) error {
	failures := make([]error, len(tenants))
	var workers errgroup.Group
	workers.SetLimit(4)
	for i, t := range tenants {
		workers.Go(func() error {
			err := pool.WithDB(ctx, t.Auth, t.Database, func(db *sql.DB) error {
				tool, err := goose.NewProvider(goose.DialectPostgres, db, files)
				if err == nil {
					_, err = tool.Up(ctx)
				}
				return err
			})
			if err != nil {
				failures[i] = fmt.Errorf("%s: %w", t.Database, err)
			}
			return nil // so that the other tenants go on
		})
	}
	return errors.Join(workers.Wait(), errors.Join(failures...))
}

func TestMigratingAllTenantsGoesOnPastOneThatFails(t *testing.T) {
	b := bundled["postgres"](t)
	broken := dialertest.Open(t, b.details, 1, b.dialer)
	broken.Do("CREATE TABLE orders (n int)")
	sound := broken.As(b.newTenant(t))
	err := migrateAll(t.Context(), broken.ConnectionPool, []connectionpool.Details{broken.Details, sound.Details},
		files("1_orders.sql", "-- +goose Up\nCREATE TABLE orders (item text);"))
	require.ErrorContains(t, err, broken.Database+": ")
	assert.Equal(t, "0", sound.Text("SELECT count(item) FROM orders"))
}

func TestMigratingAllSchemas(t *testing.T) {
	b := bundledPostgres(t)
	dialer, err := postgres.NewDialer(pg.Get(t).ConnString(), postgres.WithTransactionScope(func(_ context.Context, d connectionpool.Details) postgres.Scope {
		return postgres.Scope{Database: b.details.Database, Schemas: []string{d.Database, "public"}}
	}))
	require.NoError(t, err)
	admin, p := dialertest.Open(t, b.details, 1, b.dialer), dialertest.Open(t, b.details, 10, dialer)
	tenants := []connectionpool.Details{{Auth: p.Auth, Database: "missing"}}
	for i := range 12 {
		admin.Do(fmt.Sprint("CREATE SCHEMA s", i))
		tenants = append(tenants, connectionpool.Details{Auth: p.Auth, Database: fmt.Sprint("s", i)})
	}
	err = migrateAll(t.Context(), p.ConnectionPool, tenants, files("1_orders.sql", "-- +goose Up\nCREATE TABLE orders (item text);"))
	require.ErrorIs(t, err, connectionpool.ErrUnknownTenant)
	assert.Equal(t, "12", admin.Text("SELECT count(*) FROM pg_tables WHERE tablename = 'orders' AND schemaname <> 'public'"))
}

func TestComingFromLibPQ(t *testing.T) {
	b := bundledPostgres(t)
	p := dialertest.Open(t, b.details, 1, b.dialer)
	require.ErrorContains(t, p.Try(t.Context(), "SELECT $1::text", 7), "unable to encode")
	assert.Equal(t, "7", p.Text("SELECT $1::text", "7"))
	var names []string
	require.NoError(t, p.QueryRow(t.Context(), p.Auth, p.Database, "SELECT $1::text[]", pq.Array([]string{"a", "b"})).Scan(pq.Array(&names)))
	assert.Equal(t, []string{"a", "b"}, names)
}
