// Package twoservers prepares servers for package recipes.
package twoservers

import (
	"context"
	"database/sql"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/internal/recipes"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

// Layouts lists them all.
var Layouts = []recipes.Layout{recipes.Databases, recipes.Schemas, recipes.Rows}

// Prepare makes new logins and a new shared database on both servers.
func Prepare(t *testing.T, layout recipes.Layout, first, second *testdb.Postgres) recipes.Config {
	shared := first.Tenant(t)
	require.NoError(t, second.Create(shared))
	app := connectionpool.Auth{User: shared.Auth.User + "app", Password: "secret"}
	for _, server := range []*testdb.Postgres{first, second} {
		dialertest.Must(t, server.Admin, fmt.Sprintf("CREATE ROLE %s LOGIN PASSWORD 'secret'; ALTER ROLE %s CREATEDB BYPASSRLS; GRANT pg_signal_backend TO %[2]s",
			app.User, shared.Auth.User))
	}
	At(t, first, shared).Do(recipes.Directory)
	return recipes.Config{
		Layout: layout, Servers: map[string]string{recipes.First: first.ConnString(), recipes.Second: second.ConnString()},
		Shared: shared.Database, App: app, Operator: shared.Auth,
		Fleet: fleet.Config{Name: shared.Database, Budget: 40, ConnString: testdb.PostgresDSN(first.ConnString(), shared)},
	}
}

// At reaches a database by a pool of its own.
func At(t *testing.T, server *testdb.Postgres, d connectionpool.Details) dialertest.Tenant {
	dialer, err := postgres.NewDialer(server.ConnString())
	require.NoError(t, err)
	return dialertest.Open(t, d, 1, dialer)
}

// Orders returns the first migration.
func Orders(layout recipes.Layout) recipes.Migration {
	script := "CREATE TABLE orders (tenant text, id text, PRIMARY KEY (tenant, id)); GRANT ALL ON orders TO PUBLIC;"
	if layout == recipes.Rows {
		script += `ALTER TABLE orders ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
			CREATE POLICY own_rows ON orders USING (tenant = current_setting('app.tenant'))`
	}
	return func(ctx context.Context, db *sql.DB) error {
		var done bool
		err := db.QueryRowContext(ctx, "SELECT to_regclass('orders') IS NOT NULL").Scan(&done)
		if err == nil && !done {
			_, err = db.ExecContext(ctx, script)
		}
		return err
	}
}
