//go:build !race

// The race detector makes sync.Pool drop items, which then count as allocations.

package connectionpool_test

import (
	"context"
	"database/sql/driver"
	"io"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
)

func TestAcquireAndReleaseDoNotAllocate(t *testing.T) {
	ctx := context.WithValue(t.Context(), cp.ContextRequestID, "r1")
	for name, logger := range map[string]*slog.Logger{
		"no logger":          nil,
		"logger above debug": slog.New(slog.NewTextHandler(io.Discard, nil)),
	} {
		t.Run(name, func(t *testing.T) {
			m := plainManager[cp.Details](t, cp.Config{MaxConnections: 1, Logger: logger})
			assert.Zero(t, testing.AllocsPerRun(1000, func() {
				l, err := m.Acquire(ctx, cp.Details{Auth: alice, Database: "a"})
				if err != nil {
					t.Error(err)
				}
				l.Release()
			}))
		})
	}
}

type freeConn struct{ driver.Conn }

func (freeConn) Close() error { return nil }

func TestSharesDoNotAllocate(t *testing.T) {
	pool, err := cp.New(cp.DialerFunc(func(context.Context, cp.Details) (driver.Conn, error) { return freeConn{}, nil }), cp.Config{MaxConnections: 2, Reserve: 1})
	if !assert.NoError(t, err) {
		return
	}
	defer pool.Close()
	ping := func() { assert.NoError(t, pool.Ping(bg, alice, "a")) }
	without := testing.AllocsPerRun(1000, ping)
	pool.SetShares(func(context.Context, cp.Details) cp.Share { return cp.Share{Group: "g", Weight: 2, Max: 1} })
	assert.Equal(t, without, testing.AllocsPerRun(1000, ping))
}

func TestTargetsAndPausesDoNotAllocate(t *testing.T) {
	pool, err := cp.New(cp.DialerFunc(func(context.Context, cp.Details) (driver.Conn, error) { return freeConn{}, nil }), cp.Config{MaxConnections: 2})
	require.NoError(t, err)
	defer pool.Close()
	resume, err := pool.Pause(bg, "b")
	require.NoError(t, err)
	defer resume()
	for _, ctx := range []context.Context{bg, onReplica} {
		const theLoan = 1.0 // which every call through database/sql's types has
		assert.Equal(t, theLoan, testing.AllocsPerRun(1000, func() {
			if err := pool.Ping(ctx, alice, "a"); err != nil {
				t.Error(err)
			}
		}))
	}
}
