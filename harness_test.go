package connectionpool_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler)) // most tests cause trouble on purpose
	goleak.VerifyTestMain(m)
}

const (
	ms       = time.Millisecond
	dialTime = 20 * ms
)

var (
	bg      = context.Background()
	alice   = cp.Auth{User: "alice", Password: "hunter2-secret"}
	errBoom = errors.New("boom")
)

type (
	op    = fake.Op
	lease = cp.Lease[*fake.Conn]
)

// pass lets fake time go by, and everything settle.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// A task is a call that runs beside the test.
type task[T any] struct {
	done  chan struct{}
	value T
	err   error
	took  time.Duration
}

// start runs f until it has returned or is blocked.
func start[T any](f func() (T, error)) *task[T] {
	tk, began := &task[T]{done: make(chan struct{})}, time.Now()
	go func() {
		defer close(tk.done)
		tk.value, tk.err = f()
		tk.took = time.Since(began)
	}()
	synctest.Wait()
	return tk
}

func startErr(f func() error) *task[struct{}] {
	return start(func() (struct{}, error) { return struct{}{}, f() })
}

func (tk *task[T]) finished() bool {
	synctest.Wait()
	select {
	case <-tk.done:
		return true
	default:
		return false
	}
}

func (tk *task[T]) wait() error {
	<-tk.done
	return tk.err
}

func (tk *task[T]) must(t *testing.T) T {
	t.Helper()
	require.NoError(t, tk.wait())
	return tk.value
}

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(bg, d)
	t.Cleanup(cancel)
	return ctx
}

// A rig is a manager before a fake server.
type rig struct {
	*cp.ConnectionManager[string, *fake.Conn]
	*fake.Server
	t       *testing.T
	highest int // the highest cap that the test sets
}

// script runs a test in fake time. Afterwards the cap must have held, the whole
// of it must be usable, and Close must leave no connection. synctest itself
// fails the test if a goroutine is left.
func script(t *testing.T, cfg cp.Config, test func(*testing.T, *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{Server: new(fake.Server), t: t, highest: cfg.MaxConnections}
		var err error
		r.ConnectionManager, err = cp.NewConnectionManager(r.Dial, cfg)
		require.NoError(t, err)
		defer audit(t, r.Server, &r.highest, r.ConnectionManager, func(key string) (func(), error) {
			l, err := r.Acquire(bg, key)
			return l.Release, err
		})
		test(t, r)
	})
}

type anyPool interface {
	MaxConnections() int
	Stats() cp.Stats
	Close() error
}

func audit(t *testing.T, server *fake.Server, highest *int, pool anyPool, hold func(key string) (func(), error)) {
	t.Helper()
	server.Play(nil)
	var held []func()
	for i := range pool.MaxConnections() {
		release, err := hold(fmt.Sprint("audit", i))
		if errors.Is(err, cp.ErrPoolClosed) || !assert.NoError(t, err, "a slot was lost") {
			break
		}
		held = append(held, release)
	}
	for _, release := range held {
		release()
	}
	assert.NoError(t, pool.Close())
	synctest.Wait()
	assert.Empty(t, server.Open())
	assert.Zero(t, pool.Stats().Open)
	assert.LessOrEqual(t, server.Peak(), *highest)
	assert.Empty(t, server.Faults())
}

func (r *rig) hold(key string) lease {
	r.t.Helper()
	l, err := r.Acquire(bg, key)
	require.NoError(r.t, err)
	return l
}

func (r *rig) holdN(key string, n int) []lease {
	r.t.Helper()
	leases := make([]lease, n)
	for i := range leases {
		leases[i] = r.hold(key)
	}
	return leases
}

func releaseAll(leases []lease) {
	for _, l := range leases {
		l.Release()
	}
}

// use borrows and releases for each key in turn, and returns the last connection's ID.
func (r *rig) use(keys ...string) (id int) {
	r.t.Helper()
	for _, key := range keys {
		l := r.hold(key)
		id = l.Conn().ID
		l.Release()
	}
	return id
}

func (r *rig) ask(ctx context.Context, key string) *task[lease] {
	return start(func() (lease, error) { return r.Acquire(ctx, key) })
}

// work borrows a connection for d.
func (r *rig) work(ctx context.Context, key string, d time.Duration) error {
	return r.WithConnection(ctx, key, func(c *fake.Conn) error {
		defer c.Hold()()
		time.Sleep(d)
		return nil
	})
}

// A crowd is callers who each send a request when the last one is answered.
type crowd struct {
	served, failed atomic.Int64
	stop           func()
}

func (r *rig) crowd(callers int, hold time.Duration, key func() string) *crowd {
	ctx, cancel := context.WithCancel(bg)
	var group sync.WaitGroup
	c := &crowd{stop: func() {
		cancel()
		group.Wait()
	}}
	for range callers {
		group.Go(func() {
			for ctx.Err() == nil {
				if r.work(ctx, key(), hold) == nil {
					c.served.Add(1)
				} else if ctx.Err() == nil {
					c.failed.Add(1)
					time.Sleep(hold)
				}
			}
		})
	}
	return c
}

func (r *rig) flood(key string, callers int, hold time.Duration) *crowd {
	return r.crowd(callers, hold, func() string { return key })
}

func (r *rig) dials() int { return r.Count(op{Name: "dial"}) }

func (r *rig) share(key string) (n int) {
	for _, open := range r.Open() {
		if open == key {
			n++
		}
	}
	return n
}

// A poolRig is a pool before a fake server, whose keys are database names.
type poolRig struct {
	*cp.ConnectionPool
	server  *fake.Server
	t       *testing.T
	highest int
}

type driverKind = fakedialer.Kind

var fullDriver, minimalDriver, switchableDriver driverKind = fakedialer.Full, fakedialer.Minimal, fakedialer.Switchable

// poolScript is script for a ConnectionPool.
func poolScript(t *testing.T, kind driverKind, cfg cp.Config, test func(*testing.T, *poolRig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		p := &poolRig{server: new(fake.Server), t: t, highest: cfg.MaxConnections}
		var err error
		p.ConnectionPool, err = cp.New(fakedialer.New(p.server, kind), cfg)
		require.NoError(t, err)
		defer audit(t, p.server, &p.highest, p, func(key string) (func(), error) {
			conn, err := p.Acquire(bg, alice, key)
			return func() { _ = conn.Close() }, err
		})
		test(t, p)
	})
}

func (p *poolRig) exec(ctx context.Context, db, query string, args ...any) error {
	_, err := p.Exec(ctx, alice, db, query, args...)
	return err
}

// connID returns the ID of the connection that answered.
func connID(t *testing.T, row *sql.Row) (id int) {
	t.Helper()
	require.NoError(t, row.Scan(new(string), &id, new(any)))
	return id
}

func (p *poolRig) nextID(db string) int {
	p.t.Helper()
	return connID(p.t, p.QueryRow(bg, alice, db, "q"))
}

// warm leaves n idle connections for db.
func (p *poolRig) warm(db string, n int) {
	p.t.Helper()
	for range n {
		conn, err := p.Acquire(bg, alice, db)
		require.NoError(p.t, err)
		defer conn.Close()
	}
}
