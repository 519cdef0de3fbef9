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
func (p Tenant) As(d connectionpool.Details) Tenant { return Wrap(p.t, p.ConnectionPool, d) }

// Try runs a statement.
func (p Tenant) Try(ctx context.Context, query string, args ...any) error {
	_, err := p.Exec(ctx, p.Auth, p.Database, query, args...)
	return err
}

// Do runs statements that must succeed.
func (p Tenant) Do(queries ...string) {
	p.t.Helper()
	for _, query := range queries {
		require.NoError(p.t, p.Try(p.t.Context(), query))
	}
}

// Text returns the one value that query selects.
func (p Tenant) Text(query string, args ...any) (text string) {
	p.t.Helper()
	require.NoError(p.t, p.QueryRow(p.t.Context(), p.Auth, p.Database, query, args...).Scan(&text))
	return text
}

// Redial has every connection of the pool closed.
func (p Tenant) Redial() {
	p.t.Helper()
	require.NoError(p.t, p.Drain(p.t.Context(), func(connectionpool.Details) bool { return true }))
}

// View returns the tenant's pool.DB, which is closed when the test ends.
func (p Tenant) View() *sql.DB {
	db := p.DB(p.Auth, p.Database)
	p.t.Cleanup(func() { assert.NoError(p.t, db.Close()) })
	return db
}

// Hold borrows a connection until it is closed, or the test ends.
func (p Tenant) Hold() *sql.Conn {
	p.t.Helper()
	conn, err := p.Acquire(p.t.Context(), p.Auth, p.Database)
	require.NoError(p.t, err)
	p.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// Warm leaves n idle connections.
func (p Tenant) Warm(n int) {
	p.t.Helper()
	for range n {
		defer p.Hold().Close() //nolint:errcheck // giving back cannot fail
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
