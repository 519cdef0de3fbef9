package tasks

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/postgres"
)

func countOrders(ctx context.Context, url string) (orders int, err error) {
	dialer, err := postgres.NewDialer(url) // postgres://db.example.com
	if err != nil {
		return 0, err
	}
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 20, Reserve: 3})
	if err != nil {
		return 0, err
	}
	defer pool.Close()

	auth := connectionpool.Auth{User: "acme", Password: "secret"}
	err = pool.QueryRow(ctx, auth, "acme", "SELECT count(*) FROM orders").Scan(&orders)
	return orders, err
}

func TestADatabaseForEachTenant(t *testing.T) {
	acme := connectionpool.Details{Auth: connectionpool.Auth{User: "acme", Password: "secret"}, Database: "acme"}
	require.NoError(t, server.Get(t).Create(acme))
	defer dialertest.Must(t, server.Get(t).Admin, "DROP DATABASE acme WITH (FORCE)")
	newDatabase(t).As(acme).Do("CREATE TABLE orders AS SELECT 'anvil' AS item")
	orders, err := countOrders(t.Context(), server.Get(t).ConnString())
	require.NoError(t, err)
	assert.Equal(t, 1, orders)
}

func schemaDialer(url, shop string) (*postgres.Dialer, error) {
	return postgres.NewDialer(url, postgres.WithScope(func(d connectionpool.Details) postgres.Scope {
		return postgres.Scope{Database: shop, Schemas: []string{d.Database}}
	}))
}

func TestASchemaForEachTenant(t *testing.T) {
	shop := newDatabase(t)
	shop.Do("CREATE SCHEMA acme CREATE TABLE orders (item text)", "CREATE SCHEMA globex CREATE TABLE orders (item text)")
	dialer, err := schemaDialer(server.Get(t).ConnString(), shop.Database)
	require.NoError(t, err)
	keptApart(t, shop.Auth, dialer)
}

const policy = `
	CREATE TABLE orders (tenant text NOT NULL DEFAULT current_setting('app.tenant'), item text);
	ALTER TABLE orders ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
	CREATE POLICY own_rows ON orders USING (tenant = current_setting('app.tenant'))`

func rowsDialer(url, shop string) (*postgres.Dialer, error) {
	return postgres.NewDialer(url, postgres.WithScope(func(d connectionpool.Details) postgres.Scope {
		return postgres.Scope{Database: shop, Settings: map[string]string{"app.tenant": d.Database}}
	}))
}

func TestRowsForEachTenant(t *testing.T) {
	shop := newDatabase(t)
	shop.Do(policy)
	dialer, err := rowsDialer(server.Get(t).ConnString(), shop.Database)
	require.NoError(t, err)
	keptApart(t, shop.Auth, dialer)
}

// keptApart checks that two tenants see only their own orders, on one session.
func keptApart(t *testing.T, auth connectionpool.Auth, dialer connectionpool.Dialer) {
	acme := dialertest.Open(t, connectionpool.Details{Auth: auth, Database: "acme"}, 1, dialer)
	globex := acme.As(connectionpool.Details{Auth: auth, Database: "globex"})
	acme.Do("INSERT INTO orders (item) VALUES ('anvil')")
	globex.Do("INSERT INTO orders (item) VALUES ('rocket')")
	assert.Equal(t, "anvil", acme.Text("SELECT string_agg(item, ',') FROM orders"))
	assert.Equal(t, "rocket", globex.Text("SELECT string_agg(item, ',') FROM orders"))
	assert.EqualValues(t, 1, acme.Stats().Dials)
}
