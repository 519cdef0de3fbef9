package connectionpool_test

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

func (p *poolRig) hold(ctx context.Context, db string) *sql.Conn {
	p.t.Helper()
	conn, err := p.Acquire(ctx, alice, db)
	require.NoError(p.t, err)
	return conn
}

func (p *poolRig) suspend(ctx context.Context, db string) *task[func()] {
	return start(func() (func(), error) { return p.Suspend(ctx, db) })
}

func TestSuspend(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 3, MaxPerDetails: 1}, func(t *testing.T, p *poolRig) {
		bob := cp.Auth{User: "bob"}
		require.NoError(t, p.SetMinConnections(bg, bob, "a", 1))
		held := p.hold(bg, "a")
		waiter := startErr(func() error { return p.exec(bg, "a", "q") })

		suspending := p.suspend(bg, "a")
		require.ErrorIs(t, waiter.wait(), cp.ErrSuspended)
		require.ErrorIs(t, p.Ping(bg, cp.Auth{User: "carol"}, "a"), cp.ErrSuspended)
		require.ErrorIs(t, p.SetMinConnections(bg, bob, "a", 1), cp.ErrSuspended)
		require.NoError(t, p.exec(bg, "b", "q"))
		require.NoError(t, held.PingContext(bg), "a borrower finishes")
		assert.False(t, suspending.finished())

		require.NoError(t, held.Close())
		resume := suspending.must(t)
		pass(time.Minute)
		assert.Equal(t, []string{"b"}, p.server.Open())
		assert.EqualValues(t, 2, p.Stats().Refused.Suspended)
		resume()
		pass(0)
		assert.Equal(t, []string{"a", "b"}, p.server.Open(), "the minimum is back")
	})
}

func TestSuspensionsNest(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		first, second := p.suspend(bg, "a").must(t), p.suspend(bg, "a").must(t)
		first()
		first()
		require.ErrorIs(t, p.exec(bg, "a", "q"), cp.ErrSuspended)
		second()
		require.NoError(t, p.exec(bg, "a", "q"))
	})
}

func TestSuspendThatGivesUpLeavesNothingSuspended(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		defer p.hold(bg, "a").Close() //nolint:errcheck // giving back cannot fail
		_, err := p.Suspend(within(t, time.Second), "a")
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "still waiting for 1 in use")
		require.NoError(t, p.exec(bg, "a", "q"))
	})
}

func TestSuspendStopsADial(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Name: "dial"}, fake.Take(time.Second))
		caller := startErr(func() error { return p.exec(bg, "a", "q") })
		defer p.suspend(bg, "a").must(t)()
		require.ErrorIs(t, caller.wait(), cp.ErrSuspended)
		assert.Empty(t, p.server.Open())
	})
}

func TestWithDBKeepsItsConnectionsAndThenClosesThem(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2, MaxHoldTime: time.Second}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Name: "close"}, fake.Take(ms))
		var escaped *sql.DB
		assert.Same(t, errBoom, p.WithDB(bg, alice, "a", func(db *sql.DB) error {
			escaped = db
			_, err := db.Exec("BEGIN")
			require.NoError(t, err)
			pass(time.Hour)
			assert.Equal(t, 1, connID(t, db.QueryRow("q")))
			leaked, err := db.Conn(bg)
			require.NoError(t, err)
			_, err = leaked.QueryContext(bg, "q")
			require.NoError(t, err)
			assert.Equal(t, 2, connID(t, db.QueryRow("q")))
			return errBoom
		}))
		assert.Empty(t, p.server.Open())
		require.Error(t, escaped.Ping())
	})
}

func TestWithDBEndsWithItsContextOrAPanic(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Query: "slow"}, fake.Take(time.Hour))
		require.ErrorIs(t, p.WithDB(within(t, time.Second), alice, "a", func(db *sql.DB) error {
			_, err := db.Exec("slow") // as a tool that passes no context
			return err
		}), context.DeadlineExceeded)
		assert.Panics(t, func() { _ = p.WithDB(bg, alice, "a", func(db *sql.DB) error { panic(db.Ping()) }) })
		assert.Empty(t, p.server.Open())
		require.ErrorContains(t, p.WithDB(bg, alice, "a", nil), "function is nil")
	})
}
