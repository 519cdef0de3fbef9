package fleet

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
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

// A world is a fleet in fake time, with a server that counts every session.
type world struct {
	t        *testing.T
	budget   int
	data     fake.Server
	location backend.Location // of every tenant

	mu                            sync.Mutex
	lockTable                     // self is the last id given out
	sessions, peak                int
	statements, locked, connected int
	down                          bool
	controls                      map[int]*fakeControl // those that have a session
	notices                       map[int]notice
}

func newWorld(t *testing.T, budget int) *world {
	return &world{
		t: t, budget: budget, controls: make(map[int]*fakeControl), notices: make(map[int]notice),
		lockTable: lockTable{slots: make(map[int]int), demand: make(map[int]int), marks: make(map[int][]int)},
	}
}

func simulate(t *testing.T, budget int, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, budget)
		test(t, w)
		w.do(func() { assert.LessOrEqual(t, w.peak, budget, "the most sessions at once") })
	})
}

func (w *world) do(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func (w *world) get(n *int) (value int) {
	w.do(func() { value = *n })
	return value
}

func (w *world) count(n int) {
	w.sessions += n
	w.peak = max(w.peak, w.sessions)
}

type dataConn struct {
	driver.Conn
	world *world
}

func (c dataConn) Close() error {
	c.world.do(func() { c.world.count(-1) })
	return c.Conn.Close()
}

func (w *world) locate(context.Context, cp.Details) backend.Location { return w.location }

func (w *world) open(ctx context.Context, d cp.Details, _ backend.Location) (backend.Session, error) {
	w.do(func() { w.count(1) })
	time.Sleep(10 * time.Millisecond)
	c, err := w.data.Dial(context.WithoutCancel(ctx), d.Database)
	return fakedialer.Switching(dataConn{fake.NewMinimal(c), w}, func(context.Context, string) error { return nil }), err
}

var errGone = errors.New("the session is gone")

type fakeControl struct {
	*world
	id     int
	ended  chan struct{}
	woken  chan struct{}
	missed bool
	cutOff bool // it cannot reach the server
}

// statement takes a round trip, so that members' rounds interleave.
func (c *fakeControl) statement(f func()) (err error) {
	time.Sleep(time.Millisecond)
	c.do(func() {
		c.statements++
		if c.id == 0 {
			err = errGone
		} else {
			f()
		}
	})
	return err
}

func (c *fakeControl) open(context.Context) (err error) {
	c.do(func() {
		c.connected++
		if c.down || c.cutOff {
			err = errGone
			return
		}
		c.self++
		c.id, c.ended, c.woken = c.self, make(chan struct{}), make(chan struct{}, 1)
		c.controls[c.id] = c
		c.count(1)
	})
	return err
}

func (c *fakeControl) read(context.Context) (t lockTable, err error) {
	err = c.statement(func() {
		t = lockTable{c.id, maps.Clone(c.slots), maps.Clone(c.demand), slices.Collect(maps.Keys(c.controls)), maps.Clone(c.marks), c.missed}
		c.missed = false
	})
	return t, err
}

func (c *fakeControl) announce(_ context.Context, demand int) error {
	return c.statement(func() { c.demand[c.id] = demand })
}

func (c *fakeControl) lock(_ context.Context, slots []int, n int) (got int, err error) {
	if len(slots) > 0 {
		err = c.statement(func() {
			for _, slot := range slots {
				if c.slots[slot] == 0 && got < n {
					c.slots[slot] = c.id
					got++
				}
			}
			c.locked += got
		})
	}
	return got, err
}

func (c *fakeControl) unlock(_ context.Context, slots []int) error {
	if len(slots) == 0 {
		return nil
	}
	return c.statement(func() {
		for _, slot := range slots {
			delete(c.slots, slot)
		}
	})
}

func (c *fakeControl) wait(ctx context.Context, d time.Duration) error {
	select {
	case <-c.woken:
		return nil
	case <-c.ended:
		return errGone
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

func (c *fakeControl) close() {
	c.do(func() {
		if c.id != 0 {
			maps.DeleteFunc(c.slots, func(_, holder int) bool { return holder == c.id })
			delete(c.controls, c.id)
			c.unmark(slices.Collect(maps.Keys(c.marks)))
			close(c.ended)
			c.id = 0
			c.count(-1)
		}
	})
}

// A replica is a member, and its callers.
type replica struct {
	*Member
	*cp.ConnectionPool
	t       *testing.T
	control *fakeControl
}

func (w *world) tryJoin(ctx context.Context, cfg cp.Config) (*replica, error) {
	pool, err := cp.New(fakedialer.Of(w.locate, w.open), cfg)
	require.NoError(w.t, err)
	w.t.Cleanup(func() { assert.NoError(w.t, pool.Close()) })
	r := &replica{ConnectionPool: pool, t: w.t, control: &fakeControl{world: w}}
	r.Member, err = join(ctx, pool, Config{Name: "test", Budget: w.budget}, r.control)
	if err == nil {
		w.t.Cleanup(func() { assert.NoError(w.t, r.Member.Close()) })
	}
	return r, err
}

func (w *world) join(limit int) *replica {
	began := time.Now()
	r, err := w.tryJoin(w.t.Context(), cp.Config{MaxConnections: limit, AcquireTimeout: -1})
	require.NoError(w.t, err)
	assert.Less(w.t, time.Since(began), 2*time.Second, "a newcomer's wait for its first connection")
	return r
}

// load has callers hold a connection for a while each, again and again, until stop. No call may fail.
func (r *replica) load(callers int, hold time.Duration) (stop func()) {
	return r.loadOf(callers, hold, 0, func() string { return "db" })
}

func (r *replica) loadOf(callers int, hold, pause time.Duration, db func() string) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var group sync.WaitGroup
	for range callers {
		group.Go(func() {
			for ctx.Err() == nil {
				conn, err := r.Acquire(ctx, cp.Auth{}, db())
				if err == nil {
					time.Sleep(hold)
					_, err = conn.ExecContext(context.Background(), "q")
					_ = conn.Close()
				}
				if ctx.Err() == nil && !assert.NoError(r.t, err) {
					return
				}
				time.Sleep(pause)
			}
		})
	}
	stop = func() {
		cancel()
		group.Wait()
	}
	r.t.Cleanup(stop)
	return stop
}

func caps(replicas ...*replica) (all []int) {
	for _, r := range replicas {
		all = append(all, r.MaxConnections())
	}
	return all
}

const (
	quick  = 50 * time.Millisecond
	settle = 10 * time.Second
)

func TestSharesFollowDemand(t *testing.T) {
	simulate(t, 40, func(t *testing.T, w *world) {
		a := w.join(100)
		stopA := a.load(50, quick)
		time.Sleep(settle)
		assert.Equal(t, []int{37}, caps(a), "all but its control session and the door")

		b, c := w.join(100), w.join(100)
		time.Sleep(settle)
		assert.Equal(t, []int{33, 1, 1}, caps(a, b, c), "the idle keep one")

		b.load(50, quick)
		c.load(4, quick)
		time.Sleep(settle)
		assert.InDelta(t, a.MaxConnections(), b.MaxConnections(), 1)
		assert.InDelta(t, 6, c.MaxConnections(), 2, "a light one has what it uses, and a margin")
		assert.Equal(t, 35, a.MaxConnections()+b.MaxConnections()+c.MaxConnections())

		locked, statements := w.get(&w.locked), w.get(&w.statements)
		time.Sleep(time.Minute)
		assert.Equal(t, locked, w.get(&w.locked), "a steady load moves nothing")
		assert.LessOrEqual(t, w.get(&w.statements)-statements, 3*2*60, "two statements a second each")

		stopA()
		time.Sleep(settle)
		assert.Equal(t, 1, a.Stats().Open)
		assert.Equal(t, 34, b.MaxConnections()+c.MaxConnections())
	})
}

func TestPeaksYieldToAMemberThatIsShort(t *testing.T) {
	simulate(t, 40, func(t *testing.T, w *world) {
		bursty, busy := w.join(100), w.join(100)
		bursty.loadOf(12, 300*time.Millisecond, 2*time.Second, func() string { return "db" })
		time.Sleep(2 * settle)
		assert.GreaterOrEqual(t, bursty.MaxConnections(), 7, "while there is room")
		busy.load(100, quick)
		time.Sleep(2 * settle)
		assert.GreaterOrEqual(t, busy.MaxConnections(), 28)
	})
}

func TestAMemberTakesNoMoreThanItsCapAtJoin(t *testing.T) {
	simulate(t, 40, func(t *testing.T, w *world) {
		a := w.join(5)
		a.load(50, quick)
		time.Sleep(settle)
		assert.Equal(t, 5, a.MaxConnections())
		assert.Equal(t, 6, w.get(&w.locked))
	})
}

func TestDemandCountsWhatASampleWouldMiss(t *testing.T) {
	for name, c := range map[string]struct {
		cfg         cp.Config
		load        func(*replica)
		least, most int
	}{
		"tenants that call seldom": {cp.Config{}, func(r *replica) {
			for i := range 10 {
				r.loadOf(1, 0, time.Second, func() string { return fmt.Sprint(i) })
			}
		}, 10, 20},
		"bursts":                {cp.Config{}, func(r *replica) { r.loadOf(10, 20*time.Millisecond, time.Second, func() string { return "db" }) }, 2, 14},
		"a reserve":             {cp.Config{Reserve: 5}, func(r *replica) { r.load(8, quick) }, 13, 20},
		"a tenant at its limit": {cp.Config{MaxPerDetails: 3}, func(r *replica) { r.load(50, quick) }, 3, 5},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, 60, func(t *testing.T, w *world) {
				c.cfg.MaxConnections = 50
				r, err := w.tryJoin(t.Context(), c.cfg)
				require.NoError(t, err)
				c.load(r)
				time.Sleep(2 * settle)
				for range 20 {
					time.Sleep(time.Second)
					assert.GreaterOrEqual(t, r.MaxConnections(), c.least)
					assert.LessOrEqual(t, r.MaxConnections(), c.most)
				}
			})
		})
	}
}

func TestShrinkingWaitsForBorrowers(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a := w.join(100)
		a.load(30, 30*time.Second)
		time.Sleep(settle)
		b := w.join(100)
		b.load(30, quick)
		time.Sleep(settle)
		assert.Equal(t, []int{8, 1}, caps(a, b))
		assert.Equal(t, 17, a.Stats().InUse)
		time.Sleep(2 * settle)
		assert.Equal(t, []int{8, 8}, caps(a, b))
	})
}

func TestALostControlSession(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a, b := w.join(100), w.join(100)
		a.load(30, time.Second)
		b.load(30, quick)
		time.Sleep(settle)

		w.do(func() { w.down = true })
		tries := w.get(&w.connected)
		a.control.close()
		synctest.Wait()
		assert.Equal(t, 1, a.MaxConnections(), "at once")
		served := a.Stats().Acquires
		time.Sleep(settle)
		assert.Greater(t, a.Stats().Acquires, served)
		assert.Equal(t, []int{1, 17}, caps(a, b))
		assert.Less(t, w.get(&w.connected)-tries, 25, "it backs off")

		w.do(func() { w.down = false })
		time.Sleep(settle)
		assert.Equal(t, []int{8, 8}, caps(a, b))
	})
}

func TestAMemberThatComesBackCoversItsBorrowers(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a, b := w.join(100), w.join(100)
		a.load(30, time.Minute)
		b.load(30, quick)
		time.Sleep(settle)
		a.control.close()
		b.control.close()
		time.Sleep(settle)
		assert.Equal(t, 9, a.Stats().InUse, "it lent one further connection while it had no locks")
		assert.Equal(t, []int{8, 7}, caps(a, b))
		time.Sleep(time.Minute)
		assert.Equal(t, []int{8, 8}, caps(a, b))
	})
}

func TestAPoolThatShutsDownFreesItsShareAsItGoes(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		a, b := w.join(100), w.join(100)
		b.load(30, quick)
		for _, hold := range []time.Duration{15, 15, 15, 40} {
			go func() {
				conn, err := a.Acquire(t.Context(), cp.Auth{}, "db")
				assert.NoError(t, err)
				time.Sleep(hold * time.Second)
				assert.NoError(t, conn.Close())
			}()
		}
		time.Sleep(settle)
		require.NoError(t, a.Shutdown(t.Context()))
		time.Sleep(settle)
		assert.Equal(t, 17, b.MaxConnections(), "with no call to the member's Close")
	})
}

func TestMinimumsAreAFloor(t *testing.T) {
	simulate(t, 20, func(t *testing.T, w *world) {
		pool, err := cp.New(fakedialer.Of(w.locate, w.open), cp.Config{MaxConnections: 10})
		require.NoError(t, err)
		require.NoError(t, pool.SetMinConnections(t.Context(), cp.Auth{}, "db", 3))
		m, err := join(t.Context(), pool, Config{Name: "test", Budget: 20}, &fakeControl{world: w})
		require.NoError(t, err)
		defer m.Close()
		busy := w.join(100)
		busy.load(30, quick)
		time.Sleep(settle)
		assert.Equal(t, 3, pool.Stats().Open)
		assert.Equal(t, 13, busy.MaxConnections())
	})
}

func TestNoRoom(t *testing.T) {
	simulate(t, 5, func(t *testing.T, w *world) {
		a := w.join(10)
		w.join(10)
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
		defer cancel()
		c, err := w.tryJoin(ctx, cp.Config{MaxConnections: 7})
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "no room for another member: the budget is 5, and each of the 2 others needs 2")
		assert.Equal(t, 7, c.MaxConnections(), "the pool has its cap back")

		time.AfterFunc(time.Second/2, func() { assert.NoError(t, a.Member.Close()) })
		w.join(10)
	})
}

func TestTwoHundredMembers(t *testing.T) {
	const members, budget = 200, 1000
	simulate(t, budget, func(t *testing.T, w *world) {
		random := rand.New(rand.NewPCG(1, 2))
		var busy, idle []*replica
		for i := range members {
			time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond)
			r := w.join(50)
			if i%4 != 0 {
				idle = append(idle, r)
				continue
			}
			r.load(20, time.Second)
			busy = append(busy, r)
		}
		fair := func() bool {
			for _, r := range busy {
				if n := r.MaxConnections(); n != 11 && n != 12 { // (1000 - 200 sessions - 51 free - 150 idle) / 50
					return false
				}
			}
			return true
		}
		began := time.Now()
		for !fair() && time.Since(began) < time.Minute {
			time.Sleep(100 * time.Millisecond)
		}
		took := time.Since(began)
		assert.LessOrEqual(t, took, settle)
		assert.Equal(t, 1, idle[0].MaxConnections())

		time.Sleep(settle)
		before := w.get(&w.statements)
		time.Sleep(settle)
		rate := (w.get(&w.statements) - before) / int(settle.Seconds())
		assert.LessOrEqual(t, rate, 100)
		t.Logf("settled %v after the last had joined; then %d statements a second", took, rate)
	})
}

func TestSharesAreMaxMinFair(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 500 {
		claims, members := make(map[int]int), 1+random.IntN(8)
		budget := 2*members + random.IntN(40)
		for id := range members {
			claims[id] = 1 + random.IntN(20)
		}
		sum, richest, poorestUnmet := members+keptFree(members, budget), 0, budget
		for id, claim := range claims {
			n := share(claims, id, budget)
			require.True(t, 1 <= n && n <= claim)
			if sum, richest = sum+n, max(richest, n); n < claim {
				poorestUnmet = min(poorestUnmet, n)
			}
		}
		require.LessOrEqual(t, sum, budget)
		if poorestUnmet < budget {
			require.Equal(t, budget, sum, "nothing is left over while one has too little")
			require.LessOrEqual(t, richest, poorestUnmet+1)
		}
	}
}
