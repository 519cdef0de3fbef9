package tasks

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
	"github.com/connectionpool/connectionpool/sqlite"
)

type tenantKey struct{}

func serveOrders(serve func(http.Handler)) error {
	dialer, err := postgres.NewDialer(os.Getenv("DATABASE_URL"))
	if err != nil {
		return err
	}
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 20})
	if err != nil {
		return err
	}
	defer pool.Close()

	// One *sql.DB for all tenants. Each call goes to the database that its context names.
	login := dialer.Details().Auth // the one in the URL
	db := pool.DBFunc(func(ctx context.Context) (connectionpool.Details, error) {
		name, ok := ctx.Value(tenantKey{}).(string) // type tenantKey struct{}
		if !ok {
			return connectionpool.Details{}, errors.New("no tenant in the context")
		}
		return connectionpool.Details{Auth: login, Database: name}, nil
	})
	defer db.Close()

	mux := http.NewServeMux()
	mux.HandleFunc("GET /{tenant}/orders", func(w http.ResponseWriter, r *http.Request) {
		ctx := context.WithValue(r.Context(), tenantKey{}, r.PathValue("tenant")) // once you have checked who is asking
		var orders int
		if err := db.QueryRowContext(ctx, "SELECT count(*) FROM orders").Scan(&orders); err != nil {
			http.Error(w, "try again later", http.StatusInternalServerError)
			return
		}
		_, _ = fmt.Fprintln(w, orders)
	})
	serve(mux)
	return nil
}

func TestTheREADME(t *testing.T) {
	acme := newDatabase(t)
	acme.Do("CREATE TABLE orders AS SELECT 'anvil' AS item")
	t.Setenv("DATABASE_URL", testdb.PostgresDSN(server.Get(t).ConnString(), connectionpool.Details{Auth: acme.Auth, Database: "postgres"}))
	answer := httptest.NewRecorder()
	require.NoError(t, serveOrders(func(h http.Handler) {
		h.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/"+acme.Database+"/orders", nil))
	}))
	assert.Equal(t, "1\n", answer.Body.String())
}

func TestTheReadmesFirstCall(t *testing.T) {
	dialer, err := sqlite.NewDialer(t.TempDir())
	require.NoError(t, err)
	acme := dialertest.Open(t, connectionpool.Details{Database: "acme"}, 1, dialer)
	acme.Do("CREATE TABLE orders AS SELECT 'anvil' AS item")
	ctx, pool, password, orders := t.Context(), acme.ConnectionPool, "unused", 0
	auth := connectionpool.Auth{User: "acme", Password: password} // or dialer.Details().Auth, the one in the URL
	err = pool.QueryRow(ctx, auth, "acme", "SELECT count(*) FROM orders").Scan(&orders)
	require.NoError(t, err)
	assert.Equal(t, 1, orders)
}
