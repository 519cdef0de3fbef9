package connectionpool_test

import (
	"context"
	"database/sql"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
)

// A forgetful session says when it is told of a migration.
type forgetful struct {
	backend.Session
	forget func()
}

func (f forgetful) ForgetStatements() { f.forget() }

func TestSessionsForgetTheirStatementsAfterAMigrationOfTheirDatabase(t *testing.T) {
	var server fake.Server
	var told []string
	pool, err := cp.New(fakedialer.Of(func(_ context.Context, d cp.Details) backend.Location {
		return backend.Location{SharedDatabase: map[string]string{"schema": "shop"}[d.Database]}
	}, func(ctx context.Context, d cp.Details, _ backend.Location) (backend.Session, error) {
		c, err := server.Dial(ctx, d.Database)
		return forgetful{fakedialer.Switching(fakedialer.Full(c), c.Switch), func() { told = append(told, d.Database) }}, err
	}), cp.Config{MaxConnections: 8})
	require.NoError(t, err)
	defer pool.Close()
	whoForgets := func() []string {
		told = nil
		for _, db := range []string{"a", "b", "schema"} {
			require.NoError(t, pool.Ping(bg, alice, db))
		}
		return told
	}
	owner := cp.Auth{User: "owner"}

	assert.Empty(t, whoForgets())
	require.NoError(t, pool.WithDB(bg, owner, "a", (*sql.DB).Ping))
	assert.Equal(t, []string{"a"}, whoForgets())
	require.NoError(t, pool.WithDB(bg, owner, "shop", (*sql.DB).Ping))
	assert.Equal(t, []string{"schema"}, whoForgets())

	resume, err := pool.Pause(bg, "another schema")
	require.NoError(t, err)
	resume()
	assert.Equal(t, []string{"schema"}, whoForgets(), "a shared session may have served the paused tenant")
	assert.Empty(t, whoForgets())
}
