package integration

import (
	"context"
	"strings"
	"testing"

	"github.com/exaring/otelpgx"
	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/integration/internal/shop"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/pooltest"
	"github.com/connectionpool/connectionpool/postgres"
)

// openShop has a cap of one, so a connection that is not given back stops the test.
func openShop(t *testing.T, opts ...postgres.Option) (p dialertest.Tenant, db *postgres.DB, evict func()) {
	server := pg.Get(t)
	dialer, err := postgres.NewDialer(server.ConnString(), opts...)
	require.NoError(t, err)
	p, other := dialertest.Open(t, server.Tenant(t), 1, dialer), server.Tenant(t)
	p.Do(shop.Schema)
	return p, postgres.NewDB(p.ConnectionPool, p.Auth, p.Database), func() { p.As(other).Do("SELECT 1") }
}

func TestSQLCForPgx(t *testing.T) {
	_, db, evict := openShop(t)
	useSQLC(t, db, evict)
}

func TestSQLCForPgxInASandbox(t *testing.T) {
	server := pg.Get(t)
	d := server.Tenant(t)
	scope := postgres.Scope{Schemas: []string{"public"}}
	for name, opts := range map[string][]postgres.Option{
		"no scope":             nil,
		"WithScope":            {postgres.WithScope(func(connectionpool.Details) postgres.Scope { return scope })},
		"WithTransactionScope": {postgres.WithTransactionScope(func(context.Context, connectionpool.Details) postgres.Scope { return scope })},
	} {
		t.Run(name, func(t *testing.T) {
			dialer, err := postgres.NewDialer(server.ConnString(), opts...)
			require.NoError(t, err)
			db := postgres.NewDB(pooltest.Sandbox(t, dialer), d.Auth, d.Database)
			_, err = db.Exec(t.Context(), shop.Schema) // which fails if the last sandbox has left its table
			require.NoError(t, err)
			useSQLC(t, db, func() {})
		})
	}
}

func useSQLC(t *testing.T, db *postgres.DB, evict func()) {
	ctx, queries := t.Context(), shop.New(db)
	n, err := queries.Load(ctx, []shop.LoadParams{{Name: "a", Price: 1}, {Name: "b", Price: 2}})
	require.NoError(t, err)
	assert.EqualValues(t, 2, n)
	evict()

	var errs []error
	queries.Reprice(ctx, []shop.RepriceParams{{Name: "a", Price: 10}, {Name: "none"}}).QueryRow(func(_ int, _ int32, err error) {
		errs = append(errs, err)
	})
	assert.Equal(t, []error{nil, pgx.ErrNoRows}, errs)
	evict()

	require.NoError(t, pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
		require.ErrorContains(t, pgx.BeginFunc(ctx, tx, func(nested pgx.Tx) error {
			_, err := queries.WithTx(nested).Load(ctx, []shop.LoadParams{{Name: "undone"}, {Name: "a"}})
			return err
		}), "duplicate key")
		_, err := queries.WithTx(tx).Add(ctx, shop.AddParams{Name: "c", Price: 3})
		return err
	}))
	evict()

	items, err := queries.List(ctx)
	require.NoError(t, err)
	assert.Equal(t, []shop.Item{{ID: 1, Name: "a", Price: 10}, {ID: 2, Name: "b", Price: 2}, {ID: 5, Name: "c", Price: 3}}, items)
}

func TestScany(t *testing.T) {
	p, db, evict := openShop(t)
	p.Do("INSERT INTO items (name, price) VALUES ('a', 1), ('b', 2)")
	var items []shop.Item
	require.NoError(t, pgxscan.Select(t.Context(), db, &items, "SELECT * FROM items ORDER BY id"))
	assert.Equal(t, []shop.Item{{ID: 1, Name: "a", Price: 1}, {ID: 2, Name: "b", Price: 2}}, items)
	evict()
	assert.True(t, pgxscan.NotFound(pgxscan.Get(t.Context(), db, new(shop.Item), "SELECT * FROM items WHERE false")))
	require.Error(t, pgxscan.Get(t.Context(), db, new(struct{ Other int }), "SELECT * FROM items"))
	evict()
}

func TestOtelpgxSeesBothKindsOfCall(t *testing.T) {
	recorder := tracetest.NewSpanRecorder()
	tracers := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder))
	p, db, _ := openShop(t, withOtelpgx(otelpgx.WithTracerProvider(tracers)))
	ctx, parent := tracers.Tracer("test").Start(t.Context(), "request")
	require.NoError(t, db.QueryRow(ctx, "SELECT 'native'").Scan(nil))
	require.NoError(t, p.Try(ctx, "SELECT 'standard'"))

	var seen strings.Builder
	for _, span := range recorder.Ended() {
		for _, attr := range span.Attributes() {
			if span.Parent().SpanID() == parent.SpanContext().SpanID() {
				seen.WriteString(attr.Value.AsString() + "\n")
			}
		}
	}
	assert.Contains(t, seen.String(), "SELECT 'native'")
	assert.Contains(t, seen.String(), "SELECT 'standard'")
}
