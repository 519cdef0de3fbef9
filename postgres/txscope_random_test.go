package postgres_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

// A pgxCaller is a postgres.DB, a plain connection, or a transaction of either.
type pgxCaller interface {
	Query(context.Context, string, ...any) (pgx.Rows, error)
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
	Begin(context.Context) (pgx.Tx, error)
}

const allItems = "SELECT concat(string_agg(tenant || id, ' ' ORDER BY id)) FROM items"

// drawnCall makes one call, and returns all that its caller could see of it.
func drawnCall(ctx context.Context, r *rand.Rand, on pgxCaller, depth int) string {
	id := r.IntN(12)
	switch r.IntN(8 - depth/2) {
	case 0:
		tag, err := on.Exec(ctx, "INSERT INTO items (id) VALUES ($1)", id)
		return fmt.Sprint(tag, sqlState(err), err == nil)
	case 1:
		tag, err := on.Exec(ctx, fmt.Sprintf("DELETE FROM items WHERE id %% 4 = %d", id%4))
		return fmt.Sprint(tag, sqlState(err), err == nil)
	case 2, 3:
		rows, _ := on.Query(ctx, "SELECT tenant, 60 / (id - $1) FROM items ORDER BY id", id)
		values, err := pgx.CollectRows(rows, pgx.RowToMap)
		return fmt.Sprint(values, sqlState(err), err == nil)
	case 4:
		b := new(pgx.Batch)
		b.Queue("INSERT INTO items (id) VALUES ($1)", id)
		b.Queue("UPDATE items SET id = id + 1 WHERE id = $1", r.IntN(12))
		err := on.SendBatch(ctx, b).Close()
		return fmt.Sprint(sqlState(err), err == nil)
	case 5:
		n, err := on.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{id}, {id + 1}}))
		return fmt.Sprint(err == nil && n == 2, sqlState(err))
	case 6:
		_, err := on.Exec(ctx, "SELECT nonsense")
		return sqlState(err)
	}
	tx, err := on.Begin(ctx)
	if err != nil {
		return sqlState(err)
	}
	seen := "begin"
	for range r.IntN(4) {
		seen += " " + drawnCall(ctx, r, tx, depth+1)
	}
	if r.IntN(3) == 0 {
		return fmt.Sprint(seen, tx.Rollback(ctx) == nil)
	}
	return fmt.Sprint(seen, tx.Commit(ctx) == nil)
}

func TestRandomCallsUnderTransactionScopeRunAsOnPlainConnections(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, connString string) {
		// Tenants a and b have schemas, and x and y have rows. Those of the plain connections end in 2.
		const table = "CREATE TABLE %s.items (tenant text DEFAULT left(current_setting('app.tenant'), 1), id int, PRIMARY KEY (tenant, id) DEFERRABLE INITIALLY DEFERRED);"
		const policy = `ALTER TABLE %[1]s.items ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
			CREATE POLICY own ON %[1]s.items USING (tenant = current_setting('app.tenant'));`
		s.owner.Do("CREATE SCHEMA a2; CREATE SCHEMA b2; CREATE SCHEMA public2")
		for _, schema := range []string{"a", "b", "a2", "b2", "public", "public2"} {
			s.owner.Do(fmt.Sprintf(table, schema))
		}
		s.owner.Do(fmt.Sprintf(policy, "public"), fmt.Sprintf(policy, "public2"))
		names, plain := []string{"a", "b", "x", "y"}, make(map[string]*pgx.Conn)
		for i, schema := range []string{"a2", "b2", "public2", "public2"} {
			conn, err := pgx.Connect(t.Context(), testdb.PostgresDSN(s.pg.ConnString(), s.owner.Details)+" search_path="+schema+" app.tenant="+names[i])
			require.NoError(t, err)
			defer func() { assert.NoError(t, conn.Close(t.Context())) }()
			plain[names[i]] = conn
		}
		s.scopes["x"], s.scopes["y"] = postgres.Scope{Settings: map[string]string{"app.tenant": "x"}}, postgres.Scope{Settings: map[string]string{"app.tenant": "y"}}

		for m, mode := range append([]string{""}, queryModes...) {
			if mode != "" {
				mode = " default_query_exec_mode=" + mode
			}
			s.perTransaction(connString+mode, 1)
			for step := range uint64(120) {
				draw := func() *rand.Rand { return rand.New(rand.NewPCG(uint64(m), step)) }
				name := names[rand.New(rand.NewPCG(step, 7)).IntN(len(names))]
				want := drawnCall(t.Context(), draw(), plain[name], 0)
				require.Equal(t, want, drawnCall(t.Context(), draw(), native(s.as(name)), 0), "step %d of %s%s", step, name, mode)
			}
			for _, name := range names {
				var want string
				require.NoError(t, plain[name].QueryRow(t.Context(), allItems).Scan(&want))
				assert.Equal(t, want, s.as(name).Text(allItems))
			}
			s.dials(1)
		}
	})
}
