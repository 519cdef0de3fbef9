package connectionpool_test

import (
	"context"
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

func TestDialHasTheCallersValuesButNotItsDeadline(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1, DialTimeout: time.Minute}, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial"}, func(ctx context.Context) error {
			assert.Equal(t, "r1", ctx.Value(cp.ContextRequestID))
			deadline, _ := ctx.Deadline()
			assert.Equal(t, time.Minute, time.Until(deadline))
			return fake.Take(time.Second)(ctx)
		})
		ctx := context.WithValue(within(t, ms), cp.ContextRequestID, "r1")
		require.ErrorIs(t, r.work(ctx, "a", 0), context.DeadlineExceeded)
		assert.Equal(t, 1, r.use("a"), "the next caller gets that dial")
	})
}

func TestDialTimeout(t *testing.T) {
	script(t, cp.Config{MaxConnections: 2, DialTimeout: time.Second}, func(t *testing.T, r *rig) {
		release := make(chan struct{})
		r.On(op{Name: "dial", Key: "heeds"}, fake.Take(time.Hour))
		r.On(op{Name: "dial", Key: "ignores"}, fake.Hang(release))
		for _, key := range []string{"heeds", "ignores"} {
			k := r.ask(bg, key)
			require.ErrorIs(t, k.wait(), context.DeadlineExceeded)
			assert.InDelta(t, time.Second, k.took, float64(100*ms))
		}
		assert.Equal(t, 1, r.Stats().Dialing)
		close(release)
		assert.Equal(t, 2, r.use("ignores"), "the late connection is kept")
	})
}

func TestDialThatPanicsOrExitsIsAnError(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial", Key: "a"}, func(context.Context) error { panic("no route") })
		r.On(op{Name: "dial", Key: "b"}, func(context.Context) error { runtime.Goexit(); return nil })
		require.ErrorContains(t, r.work(bg, "a", 0), "panic: no route")
		require.ErrorContains(t, r.work(bg, "b", 0), "exited")
	})
}

func TestBackoffDoublesUpToFiveSeconds(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		tries := make(chan time.Time, 100)
		r.On(op{Name: "dial"}, func(context.Context) error {
			tries <- time.Now()
			return errBoom
		})
		require.ErrorIs(t, r.SetMinConnections(bg, "a", 1), errBoom)
		last, jittered := <-tries, false
		for delay, i := 10*ms, 0; i < 14; delay, i = min(2*delay, 5*time.Second), i+1 {
			next := <-tries
			gap := next.Sub(last)
			assert.LessOrEqual(t, gap, delay)
			assert.GreaterOrEqual(t, gap, delay*3/4)
			last, jittered = next, jittered || gap != delay
		}
		assert.True(t, jittered)
	})
}

func TestThreeFailuresFailAtOnceUntilOneSuccess(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial"}, fake.Fail(errBoom))
		for range 3 {
			require.ErrorIs(t, r.work(bg, "a", 0), errBoom)
		}
		r.Play(nil)
		k := r.ask(bg, "a")
		require.ErrorIs(t, k.wait(), errBoom)
		assert.Zero(t, k.took)
		assert.Equal(t, 3, r.dials())

		pass(40 * ms)
		r.hold("a").Discard()
		r.On(op{Name: "dial", Conn: 5}, fake.Fail(errBoom))
		require.ErrorIs(t, r.work(bg, "a", 0), errBoom)
		assert.NoError(t, r.work(bg, "a", 0), "the count began anew")
	})
}

func TestOneFailedDialFailsOneCaller(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial", Conn: 1}, func(context.Context) error {
			time.Sleep(dialTime)
			return errBoom
		})
		first, second := r.ask(bg, "a"), r.ask(bg, "a")
		require.ErrorIs(t, first.wait(), errBoom)
		second.must(t).Release()
	})
}

func TestOpenConnectionsServeWhileDialsFail(t *testing.T) {
	script(t, cp.Config{MaxConnections: 4, AcquireTimeout: time.Second}, func(t *testing.T, r *rig) {
		r.use("a")
		r.On(op{Name: "dial"}, fake.Fail(errBoom))
		c := r.flood("a", 10, ms)
		pass(time.Second)
		c.stop()
		assert.Zero(t, c.failed.Load())
		assert.Less(t, r.dials(), 12)

		defer r.hold("a").Release()
		err := r.work(bg, "a", 0)
		require.ErrorIs(t, err, cp.ErrAcquireTimeout)
		require.ErrorIs(t, err, errBoom)
	})
}

func TestFailureRecordsAreBoundedAndExpire(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Name: "dial"}, fake.Fail(errBoom))
		for i := range 5000 {
			require.Error(t, p.Ping(bg, cp.Auth{User: "u", Password: fmt.Sprint("guess", i)}, "a"))
		}
		assert.Len(t, p.StatsByDetails(), 4096)
		pass(10 * time.Second)
		assert.Empty(t, p.StatsByDetails())
	})
}

var errFull = fmt.Errorf("%w: sorry", cp.ErrServerFull)

// admitOnly makes the server refuse connections past n.
func (r *rig) admitOnly(n int) {
	r.On(op{Name: "dial"}, func(ctx context.Context) error {
		if len(r.Open()) > n {
			return errFull
		}
		return fake.Take(dialTime)(ctx)
	})
}

func TestFullServerClosesAnIdleConnection(t *testing.T) {
	script(t, cp.Config{MaxConnections: 10}, func(t *testing.T, r *rig) {
		r.admitOnly(2)
		r.use("a", "b", "c")
		assert.Equal(t, []string{"b", "c"}, r.Open())
	})
}

func TestFullServerIsSharedWithAFlood(t *testing.T) {
	script(t, cp.Config{MaxConnections: 10}, func(t *testing.T, r *rig) {
		r.admitOnly(2)
		flood := r.flood("flood", 50, ms)
		defer flood.stop()
		pass(time.Second)
		quiet := r.ask(bg, "quiet")
		quiet.must(t).Release()
		assert.LessOrEqual(t, quiet.took, 5*dialTime)
		assert.Zero(t, flood.failed.Load())
	})
}

func TestFullServerShowsOnlyWhenTheWaitEnds(t *testing.T) {
	script(t, cp.Config{MaxConnections: 2}, func(t *testing.T, r *rig) {
		r.admitOnly(0)
		patient, hasty := r.ask(bg, "a"), r.ask(within(t, time.Second), "a")
		require.ErrorIs(t, hasty.wait(), context.DeadlineExceeded)
		require.ErrorIs(t, hasty.err, cp.ErrServerFull)
		require.ErrorIs(t, patient.wait(), cp.ErrAcquireTimeout)
		require.ErrorIs(t, patient.err, cp.ErrServerFull)
		assert.Equal(t, 30*time.Second, patient.took)
		assert.Less(t, r.dials(), 50)
	})
}

func TestTenantAtItsServerLimitDoesNotEmptyThePool(t *testing.T) {
	script(t, cp.Config{MaxConnections: 30}, func(t *testing.T, r *rig) {
		releaseAll(r.holdN("b", 20))
		r.On(op{Name: "dial", Key: "a"}, fake.Fail(errFull))
		require.Error(t, r.work(within(t, time.Second), "a", 0))
		assert.GreaterOrEqual(t, r.share("b"), 12)
	})
}

func TestFullServerIsLeftRoomForAnotherProcess(t *testing.T) {
	script(t, cp.Config{MaxConnections: 10}, func(t *testing.T, r *rig) {
		r.admitOnly(4)
		hog := r.flood("hog", 20, 50*ms)
		defer hog.stop()
		pass(time.Second)

		late, err := cp.NewConnectionManager(r.Dial, cp.Config{MaxConnections: 10})
		require.NoError(t, err)
		defer late.Close()
		require.NoError(t, late.WithConnection(bg, "late", func(*fake.Conn) error { return nil }))
		assert.Zero(t, hog.failed.Load())
	})
}
