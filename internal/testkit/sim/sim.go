// Package sim runs a pool in virtual time, through its public API, before a
// server whose dials, statements and closes take as long as a scenario says.
package sim

import (
	"context"
	"database/sql/driver"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
	"github.com/connectionpool/connectionpool/internal/testkit/waitcheck"
)

const (
	// D is how long a dial takes, unless its load says otherwise.
	D = 20 * time.Millisecond
	// Hang is the length of what never ends by itself.
	Hang = 24 * time.Hour
	// Free is the length of a switch that needs no word with the server.
	Free time.Duration = -1
)

// A World is a pool, its server and its callers.
type World struct {
	Pool *connectionpool.ConnectionPool
	// Random is for the scenario's own goroutine.
	Random *rand.Rand

	exec     func(ctx context.Context, tenant string) error // makes one call
	timeline *timeline
	over     context.Context
	callers  sync.WaitGroup
	cpu      *cpu // nil if the server has time for everything at once
}

// checkEvery is how often Run checks why callers wait.
const checkEvery = 7 * time.Millisecond

// Run plays a scenario, and then stops its callers and closes the pool. The test
// fails if a caller waits for a reason that is not on the manual's list.
func Run(t *testing.T, seed uint64, cfg connectionpool.Config, scenario func(*testing.T, *World)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w, end := newWorld(seed)
		var err error
		cfg.Logger = slog.New(slog.DiscardHandler)
		w.Pool, err = connectionpool.New(fakedialer.Of(locate, w.open), cfg)
		require.NoError(t, err)
		w.exec = func(ctx context.Context, tenant string) error {
			_, err := w.Pool.Exec(ctx, connectionpool.Auth{}, tenant, "")
			return err
		}
		w.Pool.SetShares(func(ctx context.Context, _ connectionpool.Details) connectionpool.Share {
			return callIn(ctx).traffic.now().Share
		})
		w.checkWaits(t, cfg)
		defer func() {
			end()
			require.NoError(t, w.Pool.Close())
			w.callers.Wait()
		}()
		scenario(t, w)
	})
}

func (w *World) checkWaits(t *testing.T, cfg connectionpool.Config) {
	checker, checkedAt := waitcheck.New(w.Pool, cfg), time.Now()
	w.timeline.atRest = func() {
		if time.Since(checkedAt) >= checkEvery && !t.Failed() {
			checkedAt = time.Now()
			assert.NoError(t, checker.Check())
			synctest.Wait()
		}
	}
}

// RunInArrivalOrder plays a scenario on the plain baseline. The world then has no Pool.
func RunInArrivalOrder(t *testing.T, seed uint64, cfg connectionpool.Config, scenario func(*testing.T, *World)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w, end := newWorld(seed)
		pool := &arrivalPool{world: w, cfg: cfg, free: cfg.MaxConnections, busy: make(map[string]int)}
		w.exec = func(ctx context.Context, tenant string) error {
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			defer context.AfterFunc(w.over, cancel)()
			return pool.exec(ctx, tenant)
		}
		defer w.callers.Wait()
		defer end()
		scenario(t, w)
	})
}

// newWorld returns a world whose seed fixes the calls that are made, and the order of its events.
func newWorld(seed uint64) (w *World, end context.CancelFunc) {
	w = &World{Random: rand.New(rand.NewPCG(seed, 0)), timeline: newTimeline()}
	w.over, end = context.WithCancel(context.Background())
	return w, end
}

// Cores makes dials and statements share that many cores evenly. Their lengths
// are then what they take with a core to themselves.
func (w *World) Cores(n int) { w.cpu = &cpu{cores: float64(n), timeline: w.timeline} }

// Pass lets time go by. Only the scenario's own goroutine may call it.
func (w *World) Pass(d time.Duration) { w.timeline.runUntil(time.Now().Add(d)) }

// work is the server's part of the call in ctx.
func (w *World) work(ctx context.Context, length time.Duration) error {
	by := callIn(ctx).actor
	if w.cpu != nil && length < Hang {
		return w.cpu.run(ctx, length, by)
	}
	return w.timeline.sleep(ctx, length, by)
}

// locate has the tenants of all loads with a Switch share one database.
func locate(ctx context.Context, _ connectionpool.Details) backend.Location {
	if cost := callIn(ctx).traffic.now().Switch; cost != 0 {
		return backend.Location{SharedDatabase: "shared", FreeSwitch: cost == Free}
	}
	return backend.Location{}
}

func (w *World) open(ctx context.Context, _ connectionpool.Details, _ backend.Location) (backend.Session, error) {
	c, err := w.dial(ctx)
	if err != nil {
		return nil, err
	}
	return fakedialer.Switching(c, func(ctx context.Context, _ string) error {
		return w.work(ctx, callIn(ctx).traffic.now().Switch)
	}), nil
}

func (w *World) dial(ctx context.Context) (*conn, error) {
	tr := callIn(ctx).traffic
	tr.record(func(r *Result) { r.Dials++ })
	if err := w.work(ctx, tr.drawDial()); err != nil {
		return nil, err
	}
	tr.open.Add(1)
	return &conn{traffic: tr, actor: w.timeline.newActor()}, nil
}

// A conn is lost with a statement that is cancelled, as with most drivers.
type conn struct {
	traffic *Traffic
	actor   actor
	lost    bool
}

func (c *conn) ExecContext(ctx context.Context, _ string, _ []driver.NamedValue) (driver.Result, error) {
	call := callIn(ctx)
	call.traffic.endWait(call)
	l := call.traffic.now()
	err := c.traffic.world.work(ctx, time.Duration(float64(l.Statement)*call.stretch))
	if err == nil && l.SecondCall && !call.second {
		err = call.traffic.call(callPlan{tenant: call.tenant, stretch: call.stretch, second: true})
	}
	c.lost = err != nil
	return driver.ResultNoRows, err
}

func (c *conn) Close() error {
	c.traffic.open.Add(-1)
	w := c.traffic.world
	_ = w.timeline.sleep(w.over, c.traffic.now().Close, c.actor) // the end of the scenario cuts it short
	return nil
}

func (c *conn) IsValid() bool                     { return !c.lost }
func (*conn) Prepare(string) (driver.Stmt, error) { return nil, errors.ErrUnsupported }
func (*conn) Begin() (driver.Tx, error)           { return nil, errors.ErrUnsupported }
