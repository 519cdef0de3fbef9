package connectionpool_test

// Kinds of fault that users of other pools have met. Those that need a real
// server are in the dialers' tests, and those about statements in statements_test.go.

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
)

func TestFaultCancelledAsItIsGranted(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		for range 500 {
			held := r.hold("a")
			ctx, cancel := context.WithCancel(bg)
			k := r.ask(ctx, "a")
			go cancel()
			held.Release()
			_ = k.wait()
			k.value.Release()
			require.Equal(t, 1, r.Stats().Idle)
		}
		assert.Equal(t, 1, r.dials())
	})
}

func TestFaultCallerLeavesDuringADialThatIgnoresItsContext(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		release := make(chan struct{})
		r.On(op{Name: "dial"}, fake.Hang(release))
		k := r.ask(within(t, ms), "a")
		require.ErrorIs(t, k.wait(), context.DeadlineExceeded)
		assert.Equal(t, ms, k.took)
		assert.Equal(t, 1, r.Stats().Open)
		close(release)
		assert.Equal(t, 1, r.use("a"))
	})
}

func TestFaultEveryDialFails(t *testing.T) {
	script(t, cp.Config{MaxConnections: 2, AcquireTimeout: -1}, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial"}, func(context.Context) error {
			time.Sleep(dialTime)
			return errBoom
		})
		var asked []*task[lease]
		for i := range 20 {
			asked = append(asked, r.ask(bg, fmt.Sprint(max(i, 10)))) // half of them share a key
		}
		for _, k := range asked {
			require.ErrorIs(t, k.wait(), errBoom)
		}
	})
}

func TestFaultNetworkHealsAfterHangingDials(t *testing.T) {
	script(t, cp.Config{MaxConnections: 10, DialTimeout: time.Second}, func(t *testing.T, r *rig) {
		r.On(op{Name: "dial"}, fake.Take(time.Hour))
		for range 500 {
			r.ask(within(t, 100*ms), "a")
			pass(5 * ms)
		}
		r.Play(nil)
		pass(time.Second)
		require.NoError(t, r.work(within(t, ms), "a", 0))
		assert.LessOrEqual(t, r.dials(), 4*r.MaxConnections(), "a slot is dialed once for each DialTimeout")
	})
}

func TestFaultEveryHolderAsksForASecond(t *testing.T) {
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		err := p.WithTx(bg, alice, "a", nil, func(*sql.Tx) error { return p.exec(bg, "a", "q") })
		require.ErrorIs(t, err, cp.ErrAcquireTimeout)
		assert.Regexp(t, `^connectionpool: user "alice", database "a": timed out waiting for a connection: all slots are in use: `+
			`1 connections in use, 0 waiting, cap 1; no connection has come back for 30s, and the holders are 1 running no statement at `+
			`\S+ \(\S+faults_test.go:\d+\); a holder that runs no statement has leaked .* or is waiting for a second connection$`, err)
		assert.NotErrorIs(t, err, cp.ErrNotSent, "the transaction had a connection")
	})
}

func TestFaultLinkDropsAfterAWrite(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Name: "exec"}, fake.Fail(io.ErrUnexpectedEOF))
		assert.Same(t, io.ErrUnexpectedEOF, p.exec(bg, "a", "insert"))
		assert.Equal(t, 1, p.server.Count(op{Name: "exec"}))
	})
}

func TestFaultConnectionsOpenedTogetherExpireApart(t *testing.T) {
	script(t, cp.Config{MaxConnections: 50, MaxLifetime: 100 * time.Second}, func(t *testing.T, r *rig) {
		defer r.flood("a", 50, 500*ms).stop()
		pass(80*time.Second - ms)
		require.Equal(t, 50, r.dials())
		for range 21 {
			before := r.dials()
			pass(time.Second)
			assert.Less(t, r.dials()-before, 20)
		}
		assert.Equal(t, 100, r.dials())
	})
}

// The fake server reports a connection that is lent inside a transaction.
func TestFaultNextBorrowerIsNotInATransaction(t *testing.T) {
	for name, trouble := range map[string]func(*testing.T, *poolRig){
		"cancel during Begin": func(t *testing.T, p *poolRig) {
			p.server.On(op{Name: "begin", Conn: 1}, fake.Take(time.Hour))
			_, err := p.Begin(within(t, ms), alice, "a", nil)
			require.ErrorIs(t, err, context.DeadlineExceeded)
		},
		"cancel in the middle": func(t *testing.T, p *poolRig) {
			_, err := p.Begin(within(t, ms), alice, "a", nil)
			require.NoError(t, err)
		},
		"failed Rollback": func(t *testing.T, p *poolRig) {
			p.server.On(op{Name: "rollback"}, fake.Fail(io.EOF))
			assert.Same(t, errBoom, p.WithTx(bg, alice, "a", nil, func(*sql.Tx) error { return errBoom }))
		},
		"failed Commit": func(t *testing.T, p *poolRig) {
			p.server.On(op{Name: "commit", Conn: 1}, fake.Fail(errBoom))
			assert.Same(t, errBoom, p.WithTx(bg, alice, "a", nil, func(*sql.Tx) error { return nil }))
		},
	} {
		t.Run(name, func(t *testing.T) {
			poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
				trouble(t, p)
				require.NoError(t, p.WithTx(bg, alice, "a", nil, func(*sql.Tx) error { return nil }))
			})
		})
	}
}

func TestFaultLateCancelSparesTheNextBorrower(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Query: "slow"}, fake.Take(time.Second))
		connID(t, p.QueryRow(within(t, ms), alice, "a", "q"))
		require.NoError(t, p.exec(bg, "a", "slow"))
		assert.Equal(t, 1, p.nextID("a"))
	})
}

func TestFaultMinimumsAndDemandExceedTheCap(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 4}, func(t *testing.T, r *rig) {
		require.NoError(t, r.SetMinConnections(bg, "a", 4))
		defer r.flood("b", 3, 5*ms).stop()
		pass(time.Second)
		dials := r.dials()
		pass(5 * time.Second)
		assert.Equal(t, []string{"a", "b", "b", "b"}, r.Open())
		assert.Equal(t, dials, r.dials(), "evicting and redialing go on")
	})
}

func TestFaultPasswordHasExpired(t *testing.T) {
	script(t, cp.Config{MaxConnections: 4}, func(t *testing.T, r *rig) {
		releaseAll(r.holdN("b", 4))
		r.On(op{Name: "dial", Key: "a:old"}, fake.Fail(errLogin))
		c := r.flood("a:old", 20, 10*ms)
		defer c.stop()
		pass(10 * time.Second)
		assert.Zero(t, c.served.Load())
		assert.Less(t, r.Count(op{Name: "dial", Key: "a:old"}), 15)
		assert.Equal(t, 3, r.share("b"))
		require.NoError(t, r.work(within(t, ms), "a:new", 0))
	})
}

func TestFaultAllComeBackAtOnce(t *testing.T) {
	script(t, cp.Config{MaxConnections: 256}, func(t *testing.T, r *rig) {
		held := r.holdN("a", 256)
		var all sync.WaitGroup
		for range 2000 { // more than the manager's channel holds
			all.Go(func() { assert.NoError(t, r.work(bg, "a", 0)) })
		}
		pass(0)
		for _, l := range held {
			all.Go(l.Release)
		}
		all.Wait()
		assert.Equal(t, 256, r.Stats().Idle)
		assert.Zero(t, r.Count(op{Name: "close"}))
	})
}

func TestFaultCloseWithEverythingInFlight(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 5}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Query: "slow"}, fake.Take(time.Hour))
		p.server.On(op{Name: "dial", Key: "far"}, fake.Take(time.Hour))
		rows, err := p.Query(t.Context(), alice, "a", "q")
		require.NoError(t, err)
		defer rows.Close()
		tx, err := p.Begin(bg, alice, "a", nil)
		require.NoError(t, err)
		calls := []*task[struct{}]{
			startErr(func() error { return p.exec(bg, "a", "slow") }),
			startErr(func() error { return p.exec(t.Context(), "a", "slow") }),
			startErr(func() error { return p.exec(bg, "far", "q") }),
			startErr(func() error { return p.exec(bg, "waiter", "q") }),
		}

		closing := startErr(p.Close)
		closing.must(t)
		assert.Zero(t, closing.took)
		assert.Empty(t, p.server.Open())
		for _, k := range calls {
			require.ErrorIs(t, k.wait(), cp.ErrPoolClosed)
		}
		assert.False(t, rows.Next())
		require.ErrorIs(t, rows.Err(), cp.ErrPoolClosed)
		require.ErrorIs(t, tx.Commit(), cp.ErrPoolClosed)
	})
}

func TestFaultSlowCloseCountsAgainstTheCap(t *testing.T) {
	script(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		r.use("a")
		r.On(op{Name: "close"}, fake.Take(3*time.Second))
		k := r.ask(bg, "b")
		assert.Equal(t, 1, r.Stats().Closing)
		k.must(t).Release()
		assert.Equal(t, 3*time.Second, k.took)
	})
}

func TestFaultDriverHangsForOneTenant(t *testing.T) {
	for _, name := range []string{"close", "ping", "reset"} {
		t.Run(name, func(t *testing.T) {
			cfg := cp.Config{MaxConnections: 2, MaxPerDetails: 1, AcquireTimeout: time.Second, CheckAfterIdle: 1}
			poolScript(t, fullDriver, cfg, func(t *testing.T, p *poolRig) {
				p.warm("a", 1)
				p.warm("b", 1)
				release := make(chan struct{})
				defer close(release)
				p.server.On(op{Name: name, Key: "a"}, fake.Hang(release))
				if name == "close" {
					require.NoError(t, p.exec(bg, "c", "q"), "c evicts a, and when that hangs, b")
				}

				hasty := startErr(func() error { return p.exec(within(t, 10*ms), "a", "q") })
				require.ErrorIs(t, hasty.wait(), context.DeadlineExceeded)
				assert.Equal(t, 10*ms, hasty.took)
				require.ErrorIs(t, p.exec(bg, "a", "q"), cp.ErrAcquireTimeout)
				require.NoError(t, p.exec(within(t, ms), "b", "q"))
				assert.Equal(t, 2, p.Stats().Open)
			})
		})
	}
}

func TestFaultFreedSlotWakesAnotherTenant(t *testing.T) {
	for name, free := range map[string]func(*rig, lease){
		"discard": func(_ *rig, l lease) { l.Discard() },
		"expiry": func(_ *rig, l lease) {
			pass(2 * time.Second)
			l.Release()
		},
		"drain": func(r *rig, l lease) {
			startErr(func() error { return r.Drain(bg, is("a")) })
			l.Release()
		},
	} {
		t.Run(name, func(t *testing.T) {
			script(t, cp.Config{MaxConnections: 1, MaxLifetime: time.Second}, func(t *testing.T, r *rig) {
				held, k := r.hold("a"), r.ask(bg, "b")
				free(r, held)
				assert.True(t, k.finished())
				k.must(t).Release()
			})
		})
	}
}

func TestFaultOneOffTenantsLeaveNoRecord(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 3}, func(t *testing.T, p *poolRig) {
		for i := range 2000 {
			require.NoError(t, p.exec(bg, fmt.Sprint(i), "q"))
		}
		assert.Len(t, p.StatsByDetails(), 3)
	})
}

type panickyValuer struct{}

func (panickyValuer) Value() (driver.Value, error) { panic("bad value") }

type panickyScanner struct{}

func (panickyScanner) Scan(any) error { panic("bad scan") }

func TestFaultPanicsBecomeErrors(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Query: "crash"}, func(context.Context) error { panic("bad driver") })
		require.ErrorContains(t, p.exec(bg, "a", "q", panickyValuer{}), "bad value")
		require.ErrorContains(t, p.QueryRow(bg, alice, "a", "crash").Scan(), "bad driver")

		tx, err := p.Begin(bg, alice, "a", nil)
		require.NoError(t, err)
		require.ErrorContains(t, tx.QueryRow("q", panickyValuer{}).Scan(), "bad value")
		require.NoError(t, tx.Rollback())
		assert.Equal(t, 4, p.nextID("a"), "each cost its connection")
	})
}

// database/sql hangs for ever on its own lock here, which would stop fake time.
func TestFaultScannerPanicsInQueryRow(t *testing.T) {
	if os.Getenv("SCANNER_PANICS") == "" { // so a process of its own takes those goroutines with it
		child := exec.Command(os.Args[0], "-test.run=^TestFaultScannerPanicsInQueryRow$")
		child.Env = append(os.Environ(), "SCANNER_PANICS=1")
		out, _ := child.CombinedOutput()
		assert.Contains(t, string(out), "served again: <nil>")
		return
	}
	pool, err := cp.New(fakedialer.New(new(fake.Server), fullDriver), cp.Config{MaxConnections: 1})
	require.NoError(t, err)
	row := pool.QueryRow(within(t, 50*ms), alice, "a", "q")
	go func() {
		defer func() { _ = recover() }()
		_ = row.Scan(panickyScanner{}, new(int), new(any))
	}()
	fmt.Println("served again:", pool.Ping(within(t, 10*time.Second), alice, "a"))
}

func TestFaultBareBeginOnAnyDriver(t *testing.T) {
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		for _, begin := range []string{"BEGIN", "begin work;", "START TRANSACTION READ ONLY", "/* x */ BEGIN IMMEDIATE"} {
			require.ErrorContains(t, p.exec(bg, "a", begin), "use Begin, or WithDB")
		}
		assert.Zero(t, p.server.Count(op{Name: "exec"}))
		for _, whole := range []string{"BEGIN; DELETE FROM t; COMMIT", "BEGIN proc(); END;", "BEGIN NOT ATOMIC END", "START SLAVE"} {
			require.NoError(t, p.exec(bg, "a", whole))
		}
	})
}

func TestFaultScannerPanicsUnderDatabaseSQLsLock(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		assert.PanicsWithValue(t, "bad scan", func() {
			_ = p.WithConnection(bg, alice, "a", func(conn *sql.Conn) error {
				rows, err := conn.QueryContext(bg, "q") // its Close would block for ever
				require.NoError(t, err)
				rows.Next()
				return rows.Scan(panickyScanner{}, new(int), new(any))
			})
		})
		assert.Equal(t, 2, p.nextID("a"))
	})
}
