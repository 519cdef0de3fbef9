package tasks

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

func TestMovingFromPgxpool(t *testing.T) {
	tenant := newDatabase(t)
	tenant.Do("CREATE TABLE orders AS SELECT 'anvil' AS item")
	ctx, pool, auth, name := t.Context(), tenant.ConnectionPool, tenant.Auth, tenant.Database
	url := testdb.PostgresDSN(server.Get(t).ConnString(), tenant.Details)

	for _, program := range []func(context.Context) ([]string, error){
		func(ctx context.Context) ([]string, error) {
			db, err := pgxpool.New(ctx, url)
			if err != nil {
				return nil, err
			}
			defer db.Close()

			rows, _ := db.Query(ctx, "SELECT item FROM orders")
			return pgx.CollectRows(rows, pgx.RowTo[string])
		},
		func(ctx context.Context) ([]string, error) {
			db := postgres.NewDB(pool, auth, name)

			rows, _ := db.Query(ctx, "SELECT item FROM orders")
			return pgx.CollectRows(rows, pgx.RowTo[string])
		},
	} {
		items, err := program(ctx)
		require.NoError(t, err)
		assert.Equal(t, []string{"anvil"}, items)
	}
}
