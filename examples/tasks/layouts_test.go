package tasks

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/postgres"
)

// schemaScope gives each tenant a schema in the database shop.
func schemaScope(shop string) postgres.Option {
	return postgres.WithTransactionScope(func(_ context.Context, d connectionpool.Details) postgres.Scope {
		if d.Database == shop {
			return postgres.Scope{} // the shared database itself, to create and drop schemas
		}
		return postgres.Scope{Database: shop, Schemas: []string{d.Database, "extensions"}}
	})
}

func TestASchemaForEachTenant(t *testing.T) {
	shop := newDatabase(t)
	shop.Do("CREATE SCHEMA acme CREATE TABLE orders (item text)", "CREATE SCHEMA globex CREATE TABLE orders (item text)", "CREATE SCHEMA extensions", "CREATE EXTENSION citext SCHEMA extensions", "CREATE TABLE public.invoices ()")
	acme := keptApart(t, shop.Auth, schemaScope(shop.Database))
	assert.Equal(t, "true", acme.Text("SELECT 'a'::citext = 'A'"), "extensions are on the path")
	assert.ErrorContains(t, acme.Try(t.Context(), "TABLE invoices"), "does not exist", "a table that the tenant lacks is not found elsewhere")
}

const policy = `
	CREATE TABLE orders (tenant text NOT NULL DEFAULT current_setting('app.tenant'), item text);
	ALTER TABLE orders ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
	CREATE POLICY own_rows ON orders USING (tenant = current_setting('app.tenant'))`

type userKey struct{}

func rowScope(shop string) postgres.Option {
	return postgres.WithTransactionScope(func(ctx context.Context, d connectionpool.Details) postgres.Scope {
		user, _ := ctx.Value(userKey{}).(string)
		return postgres.Scope{Database: shop, Settings: map[string]string{"app.tenant": d.Database, "app.user": user}}
	})
}

func TestRowsForEachTenant(t *testing.T) {
	shop := newDatabase(t)
	shop.Do(policy)
	acme := keptApart(t, shop.Auth, rowScope(shop.Database))
	var user string
	asAnn := context.WithValue(t.Context(), userKey{}, "ann")
	require.NoError(t, acme.QueryRow(asAnn, acme.Auth, acme.Database, "SELECT current_setting('app.user')").Scan(&user))
	assert.Equal(t, "ann", user)

	ctx, db := t.Context(), postgres.NewDB(acme.ConnectionPool, acme.Auth, acme.Database)
	require.NoError(t, postgres.CheckRowSecurity(ctx, db))
	_, err := db.CopyFrom(ctx, pgx.Identifier{"orders"}, []string{"item"}, pgx.CopyFromRows([][]any{{"crate"}}))
	require.ErrorContains(t, err, "COPY FROM not supported with row-level security")
}

// keptApart checks that two tenants see only their own orders, on one session. It returns one of them.
func keptApart(t *testing.T, auth connectionpool.Auth, opts ...postgres.Option) dialertest.Tenant {
	acme := dialertest.Open(t, connectionpool.Details{Auth: auth, Database: "acme"}, 1, newDialer(t, opts...))
	globex := acme.As(connectionpool.Details{Auth: auth, Database: "globex"})
	acme.Do("INSERT INTO orders (item) VALUES ('anvil')")
	globex.Do("INSERT INTO orders (item) VALUES ('rocket')")
	assert.Equal(t, "anvil", acme.Text("SELECT string_agg(item, ',') FROM orders"))
	assert.Equal(t, "rocket", globex.Text("SELECT string_agg(item, ',') FROM orders"))
	assert.EqualValues(t, 1, acme.Stats().Dials)
	return acme
}
