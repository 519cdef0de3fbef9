package tasks

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

type jobKey struct{}

func asJob(ctx context.Context) context.Context { return context.WithValue(ctx, jobKey{}, true) }

func setShares(pool *connectionpool.ConnectionPool, paying func(tenant string) bool) {
	pool.SetShares(func(ctx context.Context, d connectionpool.Details) connectionpool.Share {
		switch {
		case ctx.Value(jobKey{}) != nil:
			return connectionpool.Share{Group: "jobs", Max: 3}
		case paying(d.Database):
			return connectionpool.Share{Weight: 3}
		}
		return connectionpool.Share{Max: 2}
	})
}

func TestTiersAndJobs(t *testing.T) {
	paid := newDatabase(t)
	free := paid.As(server.Get(t).Tenant(t))
	setShares(paid.ConnectionPool, func(tenant string) bool { return tenant == paid.Database })
	take := func(ctx context.Context, who dialertest.Tenant, n int) {
		for range n {
			conn, err := who.Acquire(ctx, who.Auth, who.Database)
			require.NoError(t, err)
			t.Cleanup(func() { _ = conn.Close() })
		}
	}
	refused := func(ctx context.Context, who dialertest.Tenant) error {
		ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		return who.WithConnection(ctx, who.Auth, who.Database, func(*sql.Conn) error { return nil })
	}
	take(asJob(t.Context()), paid, 3)
	require.ErrorIs(t, refused(asJob(t.Context()), free), context.DeadlineExceeded)
	take(t.Context(), free, 2)
	require.ErrorIs(t, refused(t.Context(), free), context.DeadlineExceeded)
	take(t.Context(), paid, 5)
	assert.Equal(t, 10, paid.Stats().InUse)
}
