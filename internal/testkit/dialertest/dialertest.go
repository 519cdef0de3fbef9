// Package dialertest holds the tests that every bundled dialer must pass, and
// their helpers.
package dialertest

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
)

// A Tenant is a pool, and the details that a test uses it with.
type Tenant struct {
	*connectionpool.ConnectionPool
	connectionpool.Details
	t *testing.T
}

// Open returns a pool with the given cap, which is closed when the test ends.
func Open(t *testing.T, d connectionpool.Details, limit int, dialer connectionpool.Dialer) Tenant {
	t.Helper()
	return OpenWith(t, d, connectionpool.Config{MaxConnections: limit}, dialer)
}

// OpenWith is Open with any settings.
func OpenWith(t *testing.T, d connectionpool.Details, cfg connectionpool.Config, dialer connectionpool.Dialer) Tenant {
	t.Helper()
	pool, err := connectionpool.New(dialer, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, pool.Close()) })
	return Wrap(t, pool, d)
}

// Wrap makes a Tenant of a pool that the caller closes.
func Wrap(t *testing.T, pool *connectionpool.ConnectionPool, d connectionpool.Details) Tenant {
	return Tenant{pool, d, t}
}

// As returns the same pool with other details.
func (tenant Tenant) As(d connectionpool.Details) Tenant {
	return Wrap(tenant.t, tenant.ConnectionPool, d)
}

// Try runs a statement.
func (tenant Tenant) Try(ctx context.Context, query string, args ...any) error {
	_, err := tenant.Exec(ctx, tenant.Auth, tenant.Database, query, args...)
	return err
}

// Do runs statements that must succeed.
func (tenant Tenant) Do(queries ...string) {
	tenant.t.Helper()
	for _, query := range queries {
		require.NoError(tenant.t, tenant.Try(tenant.t.Context(), query))
	}
}

// Text returns the one value that query selects.
func (tenant Tenant) Text(query string, args ...any) (text string) {
	tenant.t.Helper()
	require.NoError(tenant.t, tenant.QueryRow(tenant.t.Context(), tenant.Auth, tenant.Database, query, args...).Scan(&text))
	return text
}

// Redial has every connection of the pool closed.
func (tenant Tenant) Redial() {
	tenant.t.Helper()
	require.NoError(tenant.t, tenant.Drain(tenant.t.Context(), func(connectionpool.Details) bool { return true }))
}

// View returns the tenant's pool.DB, which is closed when the test ends.
func (tenant Tenant) View() *sql.DB {
	db := tenant.DB(tenant.Auth, tenant.Database)
	tenant.t.Cleanup(func() { assert.NoError(tenant.t, db.Close()) })
	return db
}

// Hold borrows a connection until it is closed, or the test ends.
func (tenant Tenant) Hold() *sql.Conn {
	tenant.t.Helper()
	conn, err := tenant.Acquire(tenant.t.Context(), tenant.Auth, tenant.Database)
	require.NoError(tenant.t, err)
	tenant.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// Warm leaves n idle connections.
func (tenant Tenant) Warm(n int) {
	tenant.t.Helper()
	for range n {
		defer tenant.Hold().Close() //nolint:errcheck // giving back cannot fail
	}
}

// An Execer is a DB, a Conn or a Tx.
type Execer interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// Must runs a statement that must succeed.
func Must(t *testing.T, on Execer, query string, args ...any) {
	t.Helper()
	_, err := on.ExecContext(t.Context(), query, args...)
	require.NoError(t, err, query)
}

// Within returns a context with a deadline.
func Within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// Eventually waits for a real server, which has no fake time.
func Eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	require.Eventually(t, condition, 10*time.Second, 5*time.Millisecond, what)
}
