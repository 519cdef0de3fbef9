package tasks

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

func onboard(ctx context.Context, pool *connectionpool.ConnectionPool, owner connectionpool.Auth, name string) error {
	if _, err := pool.Exec(ctx, owner, "postgres", "CREATE DATABASE "+pgx.Identifier{name}.Sanitize()); err != nil {
		return err
	}
	// Calls that came too early have left a back-off.
	if err := pool.Drain(ctx, func(d connectionpool.Details) bool { return d.Database == name }); err != nil {
		return err
	}
	return pool.Ping(ctx, owner, name)
}

func offboard(ctx context.Context, pool *connectionpool.ConnectionPool, owner connectionpool.Auth, name string) error {
	resume, err := pool.Suspend(ctx, name)
	if err != nil {
		return err
	}
	defer resume()
	if _, err := pool.Exec(ctx, owner, "postgres", "DROP DATABASE "+pgx.Identifier{name}.Sanitize()); err != nil {
		return err
	}
	return pool.SetMinConnections(ctx, owner, name, 0)
}

func TestOnboardingAndOffboarding(t *testing.T) {
	const name = `O'Neil "Jr"`
	pool := newDatabase(t)
	dialertest.Must(t, server.Get(t).Admin, "ALTER ROLE "+pool.Auth.User+" CREATEDB")
	for range 5 {
		require.ErrorContains(t, pool.Ping(t.Context(), pool.Auth, name), "does not exist")
	}
	require.NoError(t, onboard(t.Context(), pool.ConnectionPool, pool.Auth, name))
	require.NoError(t, pool.SetMinConnections(t.Context(), pool.Auth, name, 2))

	require.NoError(t, offboard(t.Context(), pool.ConnectionPool, pool.Auth, name))
	require.ErrorContains(t, pool.Ping(t.Context(), pool.Auth, name), "does not exist")
	assert.Zero(t, pool.Stats().MinConnections)
}
