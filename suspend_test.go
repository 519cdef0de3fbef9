package connectionpool_test

import (
	"context"
	"database/sql"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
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

func (p *poolRig) pause(db string) *task[func()] {
	return start(func() (func(), error) { return p.Pause(bg, db) })
}

func (p *poolRig) call(ctx context.Context, db string) *task[struct{}] {
	return startErr(func() error { return p.exec(ctx, db, "q") })
}

func TestPauseHoldsCallersUntilResume(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2, MaxPerDetails: 1}, func(t *testing.T, p *poolRig) {
		held := p.hold(bg, "a")
		early := p.call(bg, "a")
		pausing := p.pause("a")
		require.NoError(t, held.PingContext(bg), "a borrower finishes")
		assert.False(t, pausing.finished())
		require.NoError(t, held.Close())
		resume := pausing.must(t)

		late := p.call(cp.WithTarget(bg, "replica"), "a")
		pass(10 * time.Second)
		assert.Empty(t, p.server.Open())
		assert.Zero(t, p.server.Count(op{Name: "exec"}))
		for _, neighbour := range []string{"b", "c"} {
			defer p.hold(bg, neighbour).Close() //nolint:errcheck // giving back cannot fail
		}
		require.NoError(t, p.SetMaxConnections(bg, 3))
		p.highest = 3
		resume()
		early.must(t)
		late.must(t)
	})
}

func TestAPausedWaitEndsAsAnyOtherAndSaysWhy(t *testing.T) {
	cfg := cp.Config{MaxConnections: 1, AcquireTimeout: 5 * time.Second, MaxPending: 2, FailFast: true, QueueTarget: 10 * ms}
	poolScript(t, fullDriver, cfg, func(t *testing.T, p *poolRig) {
		defer p.pause("a").must(t)()
		defer p.hold(bg, "b").Close() //nolint:errcheck // giving back cannot fail
		hasty, patient, oneTooMany := p.call(within(t, time.Second), "a"), p.call(bg, "a"), p.call(bg, "a")
		for caller, want := range map[*task[struct{}]]error{
			hasty: context.DeadlineExceeded, patient: cp.ErrAcquireTimeout, oneTooMany: cp.ErrPoolExhausted,
		} {
			require.ErrorIs(t, caller.wait(), want)
			require.ErrorContains(t, caller.err, "paused")
		}
		assert.Equal(t, 5*time.Second, patient.took)
	})
}

func TestResumingDoesNotRestartAcquireTimeout(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1, AcquireTimeout: 5 * time.Second}, func(t *testing.T, p *poolRig) {
		resume := p.pause("a").must(t)
		defer p.hold(bg, "b").Close() //nolint:errcheck // giving back cannot fail
		caller := p.call(bg, "a")
		pass(3 * time.Second)
		resume()
		require.ErrorIs(t, caller.wait(), cp.ErrAcquireTimeout)
		assert.Equal(t, 5*time.Second, caller.took)
	})
}

func TestWithDBPassesAPauseButNoSuspension(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		migrate := func() error { return p.WithDB(bg, alice, "a", func(db *sql.DB) error { return db.Ping() }) }
		resume := p.pause("a").must(t)
		caller := p.call(bg, "a")
		require.NoError(t, migrate())
		assert.False(t, caller.finished(), "the migration's connection is not lent to others")

		lift := p.suspend(bg, "a").must(t)
		require.ErrorIs(t, caller.wait(), cp.ErrSuspended)
		require.ErrorIs(t, migrate(), cp.ErrSuspended)
		lift()
		resume()
	})
}

func TestAMigrationThatWaitsIsNotCaughtByAPause(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		held := p.hold(bg, "b")
		migration := startErr(func() error { return p.WithDB(bg, alice, "a", func(db *sql.DB) error { return db.Ping() }) })
		defer p.pause("a").must(t)()
		require.NoError(t, held.Close())
		migration.must(t)
	})
}

func TestPausesNest(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		first, second := p.pause("a").must(t), p.pause("a").must(t)
		caller := p.call(bg, "a")
		first()
		first()
		assert.False(t, caller.finished())
		second()
		caller.must(t)
	})
}

func TestAPauseStopsADialThatWaitsForAnEviction(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		p.warm("b", 1)
		p.server.On(op{Name: "close"}, fake.Take(ms))
		caller := p.call(bg, "a")
		resume := p.pause("a").must(t)
		pass(time.Second)
		assert.Zero(t, p.server.Count(op{Key: "a"}))
		resume()
		caller.must(t)
	})
}

// A movingDialer places every tenant in the shared database that home names.
type movingDialer struct {
	server fake.Server
	home   atomic.Value
	delay  atomic.Int64 // between reading home and answering
}

func (d *movingDialer) locate(context.Context, cp.Details) backend.Location {
	defer time.Sleep(time.Duration(d.delay.Swap(0)))
	return backend.Location{SharedDatabase: d.home.Load().(string)}
}

func (d *movingDialer) open(ctx context.Context, _ cp.Details, at backend.Location) (backend.Session, error) {
	c, err := d.server.Dial(ctx, at.SharedDatabase)
	if err != nil {
		return nil, err
	}
	return backend.NewPlain(fakedialer.Full(c)), nil
}

func movingScript(t *testing.T, test func(*testing.T, *poolRig, *movingDialer)) {
	synctest.Test(t, func(t *testing.T) {
		dialer := new(movingDialer)
		dialer.home.Store("old")
		pool, err := cp.New(fakedialer.Of(dialer.locate, dialer.open), cp.Config{MaxConnections: 4})
		require.NoError(t, err)
		defer pool.Close()
		test(t, &poolRig{ConnectionPool: pool, t: t}, dialer)
	})
}

func TestACallThatAWholeMoveOvertakesGoesToTheNewPlace(t *testing.T) {
	movingScript(t, func(t *testing.T, p *poolRig, dialer *movingDialer) {
		dialer.delay.Store(int64(time.Second))
		caller := p.call(bg, "a")
		resume := p.pause("a").must(t)
		dialer.home.Store("new")
		resume()
		caller.must(t)
		assert.Equal(t, []string{"new"}, dialer.server.Open())
	})
}

func TestAfterResumeCallersAndMinimumsGoToTheNewPlace(t *testing.T) {
	movingScript(t, func(t *testing.T, p *poolRig, dialer *movingDialer) {
		require.NoError(t, p.SetMinConnections(bg, alice, "a", 2))

		resume := p.pause("a").must(t)
		caller := p.call(bg, "a")
		dialer.home.Store("new")
		resume()
		caller.must(t)
		pass(time.Second)
		assert.Equal(t, 1, dialer.server.Count(op{Name: "exec", Key: "new"}))
		assert.Equal(t, []string{"new", "new"}, dialer.server.Open())
		assert.Equal(t, 2, p.Stats().MinConnections)

		dialer.home.Store("newer")
		require.NoError(t, p.Drain(bg, func(cp.Details) bool { return true }))
		pass(time.Second)
		assert.Equal(t, []string{"newer", "newer"}, dialer.server.Open())
	})
}

func TestManyPausesEachReachTheirOwnTenant(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 300}, func(t *testing.T, p *poolRig) {
		for i := range 300 {
			p.warm(fmt.Sprint(i), 1)
		}
		for i := range 100 {
			defer p.pause(fmt.Sprint(3 * i)).must(t)()
		}
		assert.Equal(t, 200, p.Stats().Idle)
		for i := range 300 {
			assert.Equal(t, i%3 == 0, p.exec(within(t, ms), fmt.Sprint(i), "q") != nil)
		}
	})
}
