package integration

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/fstest"

	"github.com/golang-migrate/migrate/v4"
	migratedb "github.com/golang-migrate/migrate/v4/database"
	migratemysql "github.com/golang-migrate/migrate/v4/database/mysql"
	migratepgx "github.com/golang-migrate/migrate/v4/database/pgx/v5"
	migratesqlite "github.com/golang-migrate/migrate/v4/database/sqlite"
	"github.com/golang-migrate/migrate/v4/source/iofs"
	"github.com/pressly/goose/v3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/sqlite"
)

func files(namesAndTexts ...string) fstest.MapFS {
	all := make(fstest.MapFS)
	for i := 0; i < len(namesAndTexts); i += 2 {
		all[namesAndTexts[i]] = &fstest.MapFile{Data: []byte(namesAndTexts[i+1])}
	}
	return all
}

func runGoose(ctx context.Context, b backend, db *sql.DB) error {
	dialect := map[string]goose.Dialect{"pgx": goose.DialectPostgres, "mysql": goose.DialectMySQL, "sqlite": goose.DialectSQLite3}[b.driverName]
	provider, err := goose.NewProvider(dialect, db, files(
		"1_create.sql", "-- +goose Up\nCREATE TABLE geese (n int);\nINSERT INTO geese VALUES (1), (2);",
		"2_by_hand.sql", "-- +goose NO TRANSACTION\n-- +goose Up\nBEGIN;\nDELETE FROM geese;\nROLLBACK;\nINSERT INTO geese VALUES (3);",
	))
	if err == nil {
		_, err = provider.Up(ctx)
	}
	return err
}

// runMigrate never closes the tool, which keeps a Conn.
func runMigrate(b backend, db *sql.DB) (err error) {
	var target migratedb.Driver
	switch b.driverName {
	case "pgx":
		target, err = migratepgx.WithInstance(db, new(migratepgx.Config))
	case "mysql":
		target, err = migratemysql.WithInstance(db, new(migratemysql.Config))
	default:
		target, err = migratesqlite.WithInstance(db, new(migratesqlite.Config))
	}
	source, sourceErr := iofs.New(files("1_a.up.sql", "CREATE TABLE birds (n int)", "2_b.up.sql", "INSERT INTO birds VALUES (1)"), ".")
	if err := errors.Join(err, sourceErr); err != nil {
		return err
	}
	tool, err := migrate.NewWithInstance("files", source, b.driverName, target)
	if err != nil {
		return err
	}
	return tool.Up()
}

// A strictCustomer makes GORM rebuild the table on SQLite, under its orders.
type strictCustomer struct {
	ID   uint
	Name string `gorm:"size:80;index;not null;default:'x'"`
}

func (strictCustomer) TableName() string { return "customers" }

func runAutoMigrate(b backend, db *sql.DB) error {
	orm, err := openGORM(b, db, false)
	if err != nil {
		return err
	}
	if err := orm.AutoMigrate(&Customer{}, &Order{}); err != nil {
		return err
	}
	return errors.Join(orm.Create(&Customer{Name: "kept", Orders: []Order{{Amount: 1}}}).Error, orm.AutoMigrate(&strictCustomer{}))
}

// besideNeighbours has four workers run migrate for 20 tenants under a cap of 4, while others stay busy.
func besideNeighbours(t *testing.T, migrate func(backend, dialertest.Tenant) error, check func(dialertest.Tenant)) {
	for name, open := range bundled {
		t.Run(name, func(t *testing.T) {
			b := open(t)
			if name == "sqlite" {
				var err error
				b.dialer, err = sqlite.NewDialer(t.TempDir(), sqlite.WithAfterConnect(
					func(_ context.Context, _ cp.Details, exec func(string, ...any) error) error {
						return exec("PRAGMA foreign_keys = ON")
					}))
				require.NoError(t, err)
			}
			p := dialertest.Open(t, b.details, 4, b.dialer)
			tenants := make([]dialertest.Tenant, 20)
			for i := range tenants {
				tenants[i] = p.As(b.newTenant(t))
			}

			ctx, stop := context.WithCancel(t.Context())
			var neighbours, workers sync.WaitGroup
			for i := range 6 {
				neighbours.Go(func() {
					for neighbour := p.As([]cp.Details{b.details, b.other}[i%2]); ctx.Err() == nil; {
						assert.NoError(t, neighbour.Try(t.Context(), "SELECT 1"))
					}
				})
			}
			for worker := range 4 {
				workers.Go(func() {
					for i := worker; i < len(tenants); i += 4 {
						assert.NoError(t, migrate(b, tenants[i]))
					}
				})
			}
			workers.Wait()
			stop()
			neighbours.Wait()

			assert.Zero(t, p.Stats().InUse)
			for _, tenant := range tenants {
				check(tenant)
			}
		})
	}
}

func TestMigrationToolsOnWithDB(t *testing.T) {
	besideNeighbours(t, func(b backend, p dialertest.Tenant) error {
		for _, tool := range []func(*sql.DB) error{
			func(db *sql.DB) error { return runGoose(t.Context(), b, db) },
			func(db *sql.DB) error { return runMigrate(b, db) },
			func(db *sql.DB) error { return runAutoMigrate(b, db) },
		} {
			if err := p.WithDB(t.Context(), p.Auth, p.Database, tool); err != nil {
				return fmt.Errorf("%s: %w", p.Database, err)
			}
		}
		return nil
	}, func(p dialertest.Tenant) {
		for table, want := range map[string]string{"geese": "3", "birds": "1", "customers": "1", "orders": "1"} {
			assert.Equal(t, want, p.Text("SELECT count(*) FROM "+table), table)
		}
	})
}

func TestAutoMigrateOnTheViewLosesNothing(t *testing.T) {
	besideNeighbours(t, func(b backend, p dialertest.Tenant) error { return runAutoMigrate(b, p.View()) },
		func(p dialertest.Tenant) { assert.Equal(t, "1", p.Text("SELECT count(*) FROM orders")) })
}

// goose's older functions send each statement to the DB, and not to a Conn.
func TestGooseOnTheViewIsToldToUseWithDB(t *testing.T) {
	withCapOfOne(t, func(t *testing.T, b backend, db *sql.DB, evict func()) {
		goose.SetLogger(goose.NopLogger())
		goose.SetBaseFS(files(
			"1_create.sql", "-- +goose Up\nCREATE TABLE geese (n int);\nINSERT INTO geese VALUES (1);",
			"2_by_hand.sql", "-- +goose NO TRANSACTION\n-- +goose Up\nBEGIN;\nDELETE FROM geese;\nROLLBACK;",
		))
		require.NoError(t, goose.SetDialect(b.driverName))
		require.ErrorContains(t, goose.Up(db, "."), "WithDB")
		evict()
		require.NoError(t, db.QueryRow("SELECT n FROM geese").Scan(new(int)))
	})
}
