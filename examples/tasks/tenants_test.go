package tasks

import (
	"context"
	"database/sql"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

// create runs "CREATE DATABASE" or "CREATE SCHEMA" for name, in the database admin.
func create(ctx context.Context, pool *connectionpool.ConnectionPool, admin connectionpool.Details, verb, name string) error {
	err := pool.WithDB(ctx, admin.Auth, admin.Database, func(db *sql.DB) error {
		_, err := db.ExecContext(ctx, verb+" "+pgx.Identifier{name}.Sanitize())
		return err
	})
	if err != nil {
		return err
	}
	// After calls that came too early, the pool would back off before it tried again.
	return pool.Drain(ctx, func(d connectionpool.Details) bool { return d.Database == name })
}

// drop runs a statement such as "DROP DATABASE %s" or "DROP SCHEMA %s CASCADE" for name.
func drop(ctx context.Context, pool *connectionpool.ConnectionPool, admin connectionpool.Details, statement, name string) error {
	resume, err := pool.Suspend(ctx, name)
	if err != nil {
		return err
	}
	defer resume()
	if err := pool.SetMinConnections(ctx, admin.Auth, name, 0); err != nil {
		return err
	}
	return pool.WithDB(ctx, admin.Auth, admin.Database, func(db *sql.DB) error {
		_, err := db.ExecContext(ctx, fmt.Sprintf(statement, pgx.Identifier{name}.Sanitize()))
		return err
	})
}

func migrateOnline(ctx context.Context, pool *connectionpool.ConnectionPool, t connectionpool.Details, migrate func(*sql.DB) error) error {
	resume, err := pool.Pause(ctx, t.Database)
	if err != nil {
		return err
	}
	defer resume()
	return pool.WithDB(ctx, t.Auth, t.Database, migrate)
}

// onboarded returns a new tenant of admin's pool.
func onboarded(t *testing.T, admin dialertest.Tenant, schemas bool, name string) dialertest.Tenant {
	verb := map[bool]string{false: "CREATE DATABASE", true: "CREATE SCHEMA"}[schemas]
	require.NoError(t, create(t.Context(), admin.ConnectionPool, admin.Details, verb, name))
	return admin.As(connectionpool.Details{Auth: admin.Auth, Database: name})
}

func TestATenantsLife(t *testing.T) {
	inEachLayout(t, func(t *testing.T, admin dialertest.Tenant, schemas bool) {
		const name = `O'Neil "Jr"`
		ctx, pool := t.Context(), admin.ConnectionPool
		exists := func() error {
			_, err := pool.Exec(ctx, admin.Auth, name, "SELECT")
			return err
		}
		for range 5 {
			require.ErrorIs(t, exists(), connectionpool.ErrUnknownTenant)
		}
		tenant := onboarded(t, admin, schemas, name)
		require.NoError(t, pool.SetMinConnections(ctx, admin.Auth, name, 2))
		require.NoError(t, migrateOnline(ctx, pool, tenant.Details, func(db *sql.DB) error {
			_, err := db.Exec("CREATE TABLE orders (item text); INSERT INTO orders VALUES ('anvil')")
			return err
		}))
		assert.Equal(t, "anvil", tenant.Text("SELECT item FROM orders"))
		require.ErrorContains(t, admin.Try(ctx, "SELECT FROM orders"), "does not exist")

		require.NoError(t, drop(ctx, pool, admin.Details, map[bool]string{false: "DROP DATABASE %s", true: "DROP SCHEMA %s CASCADE"}[schemas], name))
		require.ErrorIs(t, exists(), connectionpool.ErrUnknownTenant)
		assert.Zero(t, pool.Stats().MinConnections)
	})
}
