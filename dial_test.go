package connectionpool_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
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

var (
	errUnreachable = &net.OpError{Op: "dial", Net: "tcp", Err: errors.New("connection refused")}
	errLogin       = sqlStateError("28P01")
)

type sqlStateError string

func (e sqlStateError) Error() string    { return "SQLSTATE " + string(e) }
func (e sqlStateError) SQLState() string { return string(e) }

func TestBackoffDoublesUpToALimitThatFollowsTheCause(t *testing.T) {
	for cause, longest := range map[error]time.Duration{
		errBoom: 250 * ms, errUnreachable: 250 * ms, cp.ErrUnknownTenant: 750 * ms, errLogin: 5 * time.Second,
	} {
		script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
			tries := make(chan time.Time, 100)
			r.On(op{Name: "dial"}, func(context.Context) error {
				tries <- time.Now()
				return cause
			})
			require.ErrorIs(t, r.SetMinConnections(bg, "a", 1), cause)
			last, jittered := <-tries, false
			for delay, i := 10*ms, 0; i < 14; delay, i = min(2*delay, longest), i+1 {
				next := <-tries
				gap := next.Sub(last)
				assert.LessOrEqual(t, gap, delay, cause)
				assert.GreaterOrEqual(t, gap, delay*3/4, cause)
				last, jittered = next, jittered || gap != delay
			}
			assert.True(t, jittered)
		})
	}
}

func TestARefusedLoginIsTriedOneDialAtATime(t *testing.T) {
	script(t, cp.Config{MaxConnections: 8}, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial"}, func(context.Context) error {
			time.Sleep(100 * ms)
			return errLogin
		})
		defer r.flood("a", 20, ms).stop()
		pass(time.Second)
		for range 1000 {
			pass(10 * ms)
			require.LessOrEqual(t, r.Stats().Dialing, 1)
		}
	})
}

func TestCallsWorkAgainSoonAfterTheCauseIsGone(t *testing.T) {
	for cause, limit := range map[error]time.Duration{errUnreachable: 500 * ms, cp.ErrUnknownTenant: time.Second} {
		paced(t, cp.Config{MaxConnections: 4}, func(t *testing.T, r *rig) {
			r.On(op{Name: "dial"}, fake.Fail(cause))
			c := r.flood("a", 10, ms)
			defer c.stop()
			pass(11 * time.Second) // by when any back-off is at its longest
			r.On(op{Name: "dial"}, fake.Take(dialTime))
			pass(limit)
			failed := c.failed.Load()
			assert.Positive(t, c.served.Load())
			pass(time.Second)
			assert.Equal(t, failed, c.failed.Load())
		})
	}
}

func TestWaitForServer(t *testing.T) {
	script(t, cp.Config{MaxConnections: 4, WaitForServer: true, AcquireTimeout: 10 * time.Second}, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial"}, fake.Fail(errUnreachable))
		err := r.work(bg, "a", 0)
		require.ErrorIs(t, err, cp.ErrAcquireTimeout)
		require.ErrorIs(t, err, errUnreachable)
		err = r.work(within(t, time.Second), "a", 0)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorIs(t, err, errUnreachable)

		waiting := r.ask(bg, "a")
		pass(5 * time.Second)
		r.Play(nil)
		waiting.must(t).Release()
		assert.LessOrEqual(t, waiting.took, 5*time.Second+250*ms)

		for key, cause := range map[string]error{"b": errLogin, "c": cp.ErrUnknownTenant, "d": errBoom} {
			r.On(op{Name: "dial"}, fake.Fail(cause))
			refused := r.ask(bg, key)
			require.ErrorIs(t, refused.wait(), cause)
			assert.Zero(t, refused.took)
		}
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

// The tenant that is refused has only one connection, and the tenant that has several wants no more.
func TestFullServerIsLeftRoomByATenantThatItHasNotRefused(t *testing.T) {
	script(t, cp.Config{MaxConnections: 10}, func(t *testing.T, r *rig) {
		r.admitOnly(3)
		defer r.flood("refused", 1, 50*ms).stop()
		content := r.flood("content", 2, 50*ms)
		defer content.stop()
		pass(time.Second)
		defer r.flood("refused", 1, 50*ms).stop()

		late, err := cp.NewConnectionManager(r.Dial, cp.Config{MaxConnections: 10})
		require.NoError(t, err)
		defer late.Close()
		require.NoError(t, late.WithConnection(bg, "late", func(*fake.Conn) error { return nil }))
		assert.Zero(t, content.failed.Load())
	})
}

// onServer is a session that counts against the limit of one server.
type onServer struct {
	*backend.Plain
	server string
}

func (s onServer) Info() backend.Info {
	info := s.Plain.Info()
	info.Limit.Server = s.server
	return info
}

func TestFullServerTakesNoConnectionToAnotherServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var server fake.Server
		locate := func(context.Context, cp.Details) backend.Location { return backend.Location{} }
		pool, err := cp.New(fakedialer.Of(locate, func(ctx context.Context, d cp.Details, _ backend.Location) (backend.Session, error) {
			if d.Database == "full" {
				return nil, &backend.LimitError{Limit: backend.ServerLimit{Server: "full"}, Err: errFull}
			}
			conn, err := server.Dial(ctx, d.Database)
			return onServer{backend.NewPlain(fakedialer.Full(conn)), "roomy"}, err
		}), cp.Config{MaxConnections: 10})
		require.NoError(t, err)
		defer pool.Close()
		require.NoError(t, pool.SetMinConnections(bg, alice, "roomy", 2))

		refused := startErr(func() error { return pool.Ping(bg, alice, "full") })
		for !refused.finished() {
			require.NoError(t, pool.Ping(bg, alice, "roomy"))
			pass(time.Second)
		}
		require.ErrorIs(t, refused.err, cp.ErrServerFull)
		assert.Zero(t, pool.Stats().Closed.Evicted)
	})
}

func TestFullServerTakesNoTenantsLastConnection(t *testing.T) {
	script(t, cp.Config{MaxConnections: 10}, func(t *testing.T, r *rig) {
		r.admitOnly(1)
		defer r.flood("a", 5, 50*ms).stop()
		pass(30 * time.Second)
		assert.Zero(t, r.Stats().Closed.Evicted)
	})
}

func TestAFailedDialFailsNoCallerWhoCameAfterItOrHasAConnection(t *testing.T) {
	script(t, cp.Config{MaxConnections: 2}, func(t *testing.T, r *rig) {
		failsLate := func(context.Context) error {
			time.Sleep(10 * ms)
			return errBoom
		}
		r.On(op{Name: "dial"}, failsLate)
		require.ErrorIs(t, r.work(within(t, ms), "a", 0), context.DeadlineExceeded)
		later := r.ask(bg, "a")
		r.Play(nil)
		held := later.must(t)

		r.On(op{Name: "dial"}, failsLate)
		second := r.ask(bg, "a")
		pass(time.Second)
		held.Release()
		second.must(t).Release()
		r.Play(nil)
	})
}
