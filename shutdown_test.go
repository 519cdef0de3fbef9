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

func TestShutdownLetsBorrowersFinish(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		tx, err := p.Begin(bg, alice, "a", nil)
		require.NoError(t, err)
		waiter := startErr(func() error { return p.exec(bg, "b", "q") })
		shutdown := startErr(func() error { return p.Shutdown(bg) })
		require.ErrorIs(t, waiter.wait(), cp.ErrPoolClosed)
		require.ErrorIs(t, p.exec(bg, "a", "q"), cp.ErrPoolClosed)

		pass(time.Minute)
		assert.False(t, shutdown.finished())
		_, err = tx.Exec("q")
		require.NoError(t, err)
		require.NoError(t, tx.Commit())
		shutdown.must(t)
		assert.Empty(t, p.server.Open())
	})
}

func TestShutdownBecomesClose(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		held := r.hold("a")
		require.ErrorIs(t, r.Shutdown(within(t, time.Second)), context.DeadlineExceeded)
		assert.True(t, held.Conn().Closed())
		require.ErrorIs(t, context.Cause(held.Context()), cp.ErrPoolClosed)
	})
}

func TestEveryCallAfterCloseSaysSo(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		db := p.DB(alice, "a")
		defer db.Close()
		require.NoError(t, p.Close())

		_, queryErr := p.Query(bg, alice, "a", "q")
		_, beginErr := p.Begin(bg, alice, "a", nil)
		_, acquireErr := p.Acquire(bg, alice, "a")
		for i, err := range []error{
			queryErr, beginErr, acquireErr, p.exec(bg, "a", "q"), p.Ping(bg, alice, "a"), db.Ping(),
			p.QueryRow(bg, alice, "a", "q").Scan(),
			p.WithTx(bg, alice, "a", nil, func(*sql.Tx) error { return nil }),
			p.WithConnection(bg, alice, "a", func(*sql.Conn) error { return nil }),
			p.SetMaxConnections(bg, 2), p.SetMinConnections(bg, alice, "a", 1), p.Drain(bg, func(cp.Details) bool { return true }),
		} {
			require.ErrorIs(t, err, cp.ErrPoolClosed, "call %d", i)
		}
		require.NoError(t, p.Shutdown(bg))
		assert.Equal(t, "connectionpool: cap 1, 0 in use, 0 idle, 0 waiting", p.String())
	})
}

func TestCloseEndsCallsThatWaitForAState(t *testing.T) {
	script(t, cp.Config{MaxConnections: 2}, func(t *testing.T, r *rig) {
		r.holdN("a", 2)
		calls := []*task[struct{}]{
			startErr(func() error { return r.SetMaxConnections(bg, 1) }),
			startErr(func() error { return r.SetMinConnections(bg, "b", 1) }),
			startErr(func() error { return r.Drain(bg, is("a")) }),
		}
		require.NoError(t, r.Close())
		for _, k := range calls {
			require.ErrorIs(t, k.wait(), cp.ErrPoolClosed)
		}
	})
}

func TestCloseReturnsOnlyItsOwnErrors(t *testing.T) {
	script(t, cp.Config{MaxConnections: 2}, func(t *testing.T, r *rig) {
		r.On(op{Name: "close", Key: "early"}, fake.Fail(context.Canceled))
		r.On(op{Name: "close", Key: "late"}, fake.Fail(errBoom))
		r.hold("early").Discard()
		r.use("late")
		pass(0)
		err := r.Close()
		require.ErrorIs(t, err, errBoom)
		require.NotErrorIs(t, err, context.Canceled)
		require.NoError(t, r.Close())
	})
}

func TestCloseSaysWhatIsStuck(t *testing.T) {
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 3}, func(t *testing.T, p *poolRig) {
		release := make(chan struct{})
		p.server.On(op{Name: "exec"}, fake.Hang(release))
		p.server.On(op{Name: "dial", Key: "b"}, fake.Hang(release))
		running := startErr(func() error { return p.exec(bg, "a", "q") })
		dialing := startErr(func() error { return p.exec(bg, "b", "q") })

		closing := startErr(p.Close)
		require.ErrorIs(t, dialing.wait(), cp.ErrPoolClosed)
		require.ErrorContains(t, closing.wait(), `0 dialing and 1 closing for user "alice", database "a"`)
		require.ErrorContains(t, closing.err, `1 dialing and 0 closing for user "alice", database "b"`)
		assert.Equal(t, 5*time.Second, closing.took)

		close(release) // what was stuck is still cleaned up
		running.must(t)
	})
}

func TestCloseLeavesAReadersBytesAlone(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		rows, err := p.Query(bg, alice, "acme", "q")
		require.NoError(t, err)
		defer rows.Close()
		var key sql.RawBytes
		require.True(t, rows.Next())
		require.NoError(t, rows.Scan(&key, new(int), new(any)))
		require.NoError(t, p.Close())
		assert.Equal(t, "acme", string(key))
		assert.False(t, rows.Next())
		require.ErrorIs(t, rows.Err(), cp.ErrPoolClosed)
	})
}

func TestCloseWaitsForAnUnwrappedConnection(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		conn, err := p.Acquire(bg, alice, "a")
		require.NoError(t, err)
		assert.IsType(t, fake.Full{}, unwrap(t, conn))
		closing := startErr(p.Close)
		assert.Len(t, p.server.Open(), 1)
		require.NoError(t, conn.Close())
		closing.must(t)
	})
}
