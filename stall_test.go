package connectionpool_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

// defaultLog collects what goes to slog.Default, at any level, until the test ends.
func defaultLog(t *testing.T) *dialertest.Log {
	log, before := new(dialertest.Log), slog.Default()
	slog.SetDefault(slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug})))
	t.Cleanup(func() { slog.SetDefault(before) })
	return log
}

func TestAPoolThatIsWellSaysNothing(t *testing.T) {
	log := defaultLog(t)
	paced(t, cp.Config{MaxConnections: 8}, func(_ *testing.T, r *rig) {
		defer r.flood("a", 20, 100*ms).stop()
		defer r.flood("b", 20, 2*time.Second).stop()
		pass(time.Minute)
	})
	assert.Empty(t, log.String())
}

func TestAnOutageNamesTheLinesThatHoldThePool(t *testing.T) {
	log := defaultLog(t)
	poolScript(t, fullDriver, cp.Config{MaxConnections: 3}, func(t *testing.T, p *poolRig) {
		defer p.Close()
		p.server.On(op{Name: "exec", Key: "reports"}, fake.Take(time.Hour))
		p.call(bg, "reports")
		for range 2 {
			_, err := p.Begin(t.Context(), alice, "leaky", nil)
			require.NoError(t, err)
		}
		const holders = `the holders are 2 running no statement at \S+TestAnOutage\S+ \(\S+stall_test.go:\d+\), 1 running a statement at `
		for second := 1; second <= 20; second++ { // no one caller waits for long
			err := p.exec(within(t, time.Second), "a", "q")
			if pass(0); second < 5 {
				assert.Empty(t, log.String())
				assert.NotContains(t, err.Error(), "holders")
			} else {
				assert.Regexp(t, holders+".*has leaked.*waiting for a second connection", err)
				assert.NotRegexp(t, "leaky|reports", err)
			}
		}
		assert.Regexp(t, `level=WARN msg="connectionpool: callers wait.*`+holders, log.String())
		assert.Equal(t, 1, strings.Count(log.String(), "\n"))
		assert.True(t, p.Holders()[0].Running)
		assert.False(t, p.Holders()[1].Running)
	})
}

func TestATenantThatHasLeakedItsLimitIsToldSo(t *testing.T) {
	log := defaultLog(t)
	poolScript(t, fullDriver, cp.Config{MaxConnections: 6}, func(t *testing.T, p *poolRig) {
		defer p.Close()
		p.warm("well", 1)
		for _, conn := range p.holdAll("leaky") {
			defer conn.Close()
		}
		waiting := p.call(bg, "leaky")
		for !waiting.finished() {
			require.NoError(t, p.exec(bg, "well", "q"))
			pass(time.Second)
		}
		require.ErrorContains(t, waiting.err, "the holders are 4 running no statement")
		assert.Contains(t, log.String(), "the holders are 4 running no statement")
	})
}

func TestWarningsOfFailedClosesDoNotRepeat(t *testing.T) {
	log := defaultLog(t)
	script(t, cp.Config{MaxConnections: 1}, func(_ *testing.T, r *rig) {
		r.On(op{Name: "close"}, fake.Fail(errBoom))
		r.use("a", "b", "c", "d")
	})
	assert.Equal(t, 1, strings.Count(log.String(), "close failed"))
}

func isSafeToRetry(err error) bool {
	safe, ok := errors.AsType[interface {
		error
		SafeToRetry() bool
	}](err)
	return ok && safe.SafeToRetry()
}

// everyCall makes each kind of call for db, and returns their errors.
func (p *poolRig) everyCall(ctx func() context.Context, db string) map[string]error {
	errs := map[string]error{
		"Exec":     p.exec(ctx(), db, "q"),
		"QueryRow": p.QueryRow(ctx(), alice, db, "q").Err(),
		"Ping":     p.Ping(ctx(), alice, db),
		"WithTx":   p.WithTx(ctx(), alice, db, nil, func(*sql.Tx) error { return nil }),
	}
	_, errs["Query"] = p.Query(ctx(), alice, db, "q")
	_, errs["Begin"] = p.Begin(ctx(), alice, db, nil)
	return errs
}

func TestACallThatGotNoConnectionWasNotSent(t *testing.T) {
	ended, cancel := context.WithCancel(bg)
	cancel()
	for want, setUp := range map[error]func(*poolRig){
		context.Canceled:     func(*poolRig) {},
		cp.ErrAcquireTimeout: func(p *poolRig) { p.hold(bg, "b") },
		errBoom:              func(p *poolRig) { p.server.On(op{Name: "dial"}, fake.Fail(errBoom)) },
		cp.ErrSuspended:      func(p *poolRig) { _, _ = p.Suspend(bg, "a") },
		cp.ErrPoolClosed:     func(p *poolRig) { _ = p.Close() },
	} {
		poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
			defer p.Close()
			setUp(p)
			ctx := bg
			if errors.Is(want, context.Canceled) {
				ctx = ended
			}
			errs := p.everyCall(func() context.Context { return ctx }, "a")
			_, errs["Acquire"] = p.Acquire(ctx, alice, "a")
			errs["WithConnection"] = p.WithConnection(ctx, alice, "a", func(*sql.Conn) error { return nil })
			errs["WithDB"] = p.WithDB(ctx, alice, "a", (*sql.DB).Ping)
			if ctx == bg {
				view := p.DB(alice, "a")
				defer view.Close()
				_, errs["DB"] = view.Exec("q")
			}
			for call, err := range errs {
				assert.ErrorIs(t, err, want, call)
				assert.ErrorIs(t, err, cp.ErrNotSent, call)
				assert.True(t, isSafeToRetry(err), call)
			}
		})
	}
}

func TestACallThatHadAConnectionMayHaveBeenSent(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		// Each call's first attempt loses its connection, and its second gets none.
		fresh := func() context.Context {
			p.server.Play(nil)
			require.NoError(t, p.Drain(bg, func(cp.Details) bool { return true }))
			p.warm("a", 1)
			p.server.Play(func(_ context.Context, o op) error {
				return map[string]error{"dial": errBoom, "exec": driver.ErrBadConn, "query": driver.ErrBadConn, "ping": driver.ErrBadConn, "begin": driver.ErrBadConn}[o.Name]
			})
			return bg
		}
		errs := p.everyCall(fresh, "a")
		errs["a call inside WithConnection"] = p.WithConnection(fresh(), alice, "a", func(*sql.Conn) error {
			return errors.Join(errBoom, p.exec(within(t, ms), "b", "q"))
		})
		for call, err := range errs {
			assert.ErrorIs(t, err, errBoom, call)
			assert.NotErrorIs(t, err, cp.ErrNotSent, call)
			assert.False(t, isSafeToRetry(err), call)
		}
	})
}
