package connectionpool_test

import (
	"context"
	"fmt"
	"io"
	"math"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

func TestNewConnectionManagerRefusesBadInput(t *testing.T) {
	dial := new(fake.Server).Dial
	_, err := cp.NewConnectionManager[string, *fake.Conn](nil, cp.Config{MaxConnections: 1})
	require.ErrorContains(t, err, "dial function is nil")
	_, err = cp.NewConnectionManager(dial, cp.Config{})
	require.ErrorContains(t, err, "MaxConnections is 0")
	_, err = cp.NewConnectionManager(dial, cp.Config{MaxConnections: 1, StatementCacheSize: 8})
	require.ErrorContains(t, err, "StatementCacheSize")
}

func TestRuleOneLendsAnIdleConnection(t *testing.T) {
	script(t, cp.Config{MaxConnections: 4}, func(t *testing.T, r *rig) {
		for range 100 {
			assert.Equal(t, 1, r.use("a"))
		}
	})
}

func TestRuleTwoDialsIntoAFreeSlot(t *testing.T) {
	script(t, cp.Config{MaxConnections: 3}, func(t *testing.T, r *rig) {
		r.use("a")
		releaseAll(r.holdN("b", 2))
		assert.Equal(t, []string{"a", "b", "b"}, r.Open())
	})
}

func TestRuleThreeEvictsTheLeastRecentlyUsedDetails(t *testing.T) {
	script(t, cp.Config{MaxConnections: 4}, func(t *testing.T, r *rig) {
		releaseAll(r.holdN("a", 2))
		r.use("b", "c", "a")
		began := time.Now()
		r.use("d")
		assert.Equal(t, []string{"a", "a", "c", "d"}, r.Open(), "a has the oldest connection, but b are the oldest details")
		r.use("e")
		assert.Equal(t, []string{"a", "a", "d", "e"}, r.Open())
		assert.Zero(t, time.Since(began), "with no other dial running, nobody waits")
	})
}

func TestRuleFourQueuesInOrder(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		held := r.hold("a")
		var asked []*task[lease]
		for range 5 {
			asked = append(asked, r.ask(bg, "a"))
		}
		for i, k := range asked {
			assert.Equal(t, len(asked)-i, r.Stats().Pending)
			held.Release()
			held = k.must(t)
		}
		held.Release()
		assert.Equal(t, 1, r.dials())
	})
}

func TestRotateIdle(t *testing.T) {
	for rotate, want := range map[bool][]int{false: {3, 3, 3}, true: {1, 2, 3}} {
		script(t, cp.Config{MaxConnections: 3, RotateIdle: rotate}, func(t *testing.T, r *rig) {
			releaseAll(r.holdN("a", 3))
			assert.Equal(t, want, []int{r.use("a"), r.use("a"), r.use("a")})
		})
	}
}

func TestOneCallerNeverHoldsTwoConnections(t *testing.T) {
	script(t, cp.Config{MaxConnections: 4, HealthCheckInterval: 10 * ms}, func(t *testing.T, r *rig) {
		r.On(op{Name: "close"}, fake.Take(30*ms))
		r.On(op{Name: "ping"}, fake.Take(30*ms))
		r.hold("a").Discard()
		r.use("a")
		pass(15 * ms) // into a health check
		r.use("a")
		assert.Equal(t, 1, r.Peak())
	})
}

func TestEndedLeaseCannotTouchTheNextBorrower(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		old := r.hold("a")
		old.Release()
		next := r.hold("a")
		defer next.Release()
		old.Release()
		old.Discard()
		synctest.Wait()
		assert.Equal(t, 1, r.Stats().InUse)
		assert.False(t, next.Conn().Closed())
	})
}

func TestZeroLeaseDoesNothing(t *testing.T) {
	var l lease
	l.Release()
	l.Discard()
	assert.Nil(t, l.Conn())
	assert.NoError(t, l.Context().Err())
}

func TestEndedContextTakesNothing(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		require.ErrorIs(t, r.work(within(t, 0), "a", 0), context.DeadlineExceeded)
		assert.Zero(t, r.dials())
	})
}

func TestWithConnectionEndings(t *testing.T) {
	fail := func(*fake.Conn) error { return errBoom }
	for name, c := range map[string]struct {
		discardOnError bool
		fn             func(*fake.Conn) error
		nextID         int
	}{
		"error":          {false, fail, 1},
		"DiscardOnError": {true, fail, 2},
		"panic":          {false, func(*fake.Conn) error { panic(errBoom) }, 2},
		"Goexit":         {false, func(*fake.Conn) error { runtime.Goexit(); return nil }, 2},
	} {
		t.Run(name, func(t *testing.T) {
			script(t, cp.Config{MaxConnections: 1, DiscardOnError: c.discardOnError}, func(t *testing.T, r *rig) {
				_ = startErr(func() error {
					defer func() { assert.Equal(t, name == "panic", recover() != nil) }()
					assert.Same(t, errBoom, r.WithConnection(bg, "a", c.fn))
					return nil
				}).wait()
				assert.Equal(t, c.nextID, r.use("a"))
			})
		})
	}
}

type plainConn struct{}

func (*plainConn) Close() error { return nil }

func plainManager[K comparable](t *testing.T, cfg cp.Config) *cp.ConnectionManager[K, *plainConn] {
	m, err := cp.NewConnectionManager(func(context.Context, K) (*plainConn, error) { return new(plainConn), nil }, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, m.Close()) })
	return m
}

func TestKeysThatAMapCannotHold(t *testing.T) {
	m := plainManager[any](t, cp.Config{MaxConnections: 1})
	_, err := m.Acquire(bg, math.NaN())
	require.ErrorContains(t, err, "not equal to itself")
	assert.Panics(t, func() { _, _ = m.Acquire(bg, []int{1}) })
	assert.NoError(t, m.WithConnection(bg, 1, func(*plainConn) error { return nil }), "the manager lives")
}

func TestNilConnectionIsADialError(t *testing.T) {
	var none io.Closer
	m, err := cp.NewConnectionManager(func(context.Context, int) (io.Closer, error) { return none, nil }, cp.Config{MaxConnections: 1})
	require.NoError(t, err)
	defer m.Close()
	_, err = m.Acquire(bg, 1)
	require.ErrorContains(t, err, "no connection")
}

func TestPlainKeyIsNotPrinted(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1, FailFast: true}, func(t *testing.T, r *rig) {
		defer r.hold("a").Release()
		assert.NotContains(t, r.work(bg, "secret-token", 0).Error(), "secret-token")
	})
}

func TestWaitersAndTenantsHaveNoGoroutine(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		const waiters = 1000
		held := r.hold("a")
		synctest.Wait()
		before := runtime.NumGoroutine()
		var callers sync.WaitGroup
		for i := range waiters {
			callers.Go(func() { assert.NoError(t, r.work(bg, fmt.Sprint(i), 0)) })
		}
		synctest.Wait()
		assert.LessOrEqual(t, runtime.NumGoroutine(), before+waiters)
		held.Release()
		callers.Wait()
	})
}
