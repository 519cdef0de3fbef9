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
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

var (
	pool *connectionpool.ConnectionPool // from connectionpool.New
	auth connectionpool.Auth
)

func Example() {
	db := pool.DB(auth, "acme")
	defer db.Close()

	x := sqlx.NewDb(db, "pgx") // the name only picks the placeholder style
	orm, err := gorm.Open(gormpostgres.New(gormpostgres.Config{Conn: db}))
	log.Print(x.Ping(), orm.Error, err)
}

func migrateAll(ctx context.Context, pool *connectionpool.ConnectionPool, tenants []connectionpool.Details, files fs.FS) (err error) {
	for _, t := range tenants {
		failure := pool.WithDB(ctx, t.Auth, t.Database, func(db *sql.DB) error {
			tool, err := goose.NewProvider(goose.DialectPostgres, db, files)
			if err == nil {
				_, err = tool.Up(ctx)
			}
			return err
		})
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", t.Database, failure))
		}
	}
	return err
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
