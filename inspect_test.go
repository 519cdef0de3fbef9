package connectionpool_test

import (
	"bytes"
	"context"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

func TestHolders(t *testing.T) {
	for _, leakWarning := range []time.Duration{0, time.Hour} {
		poolScript(t, fullDriver, cp.Config{MaxConnections: 3, LeakWarning: leakWarning}, func(t *testing.T, p *poolRig) {
			p.warm("idle", 1)
			rows, err := p.Query(context.WithValue(bg, cp.ContextRequestID, 7), alice, "old", "q")
			require.NoError(t, err)
			defer rows.Close()
			pass(time.Second)
			view := p.DB(alice, "new")
			defer view.Close()
			tx, err := view.Begin()
			require.NoError(t, err)
			pass(ms)

			holders := p.Holders()
			for i, h := range holders {
				holders[i].CallSite = ""
				assert.Regexp(t, `TestHolders\.func.*inspect_test.go:\d+`, h.CallSite)
			}
			assert.Equal(t, []cp.Holder{
				{User: "alice", Database: "old", Held: time.Second + ms, RequestID: "7"}, {User: "alice", Database: "new", Held: ms},
			}, holders)
			require.NoError(t, tx.Rollback())
		})
	}
}

// warnings returns the lines that a pool logs while scene plays.
func warnings(t *testing.T, cfg cp.Config, scene func(*testing.T, *poolRig)) []string {
	var out bytes.Buffer
	cfg.Logger = slog.New(slog.NewTextHandler(&out, nil))
	poolScript(t, fullDriver, cfg, func(t *testing.T, p *poolRig) {
		scene(t, p)
		require.NoError(t, p.Close())
	})
	return strings.Split(strings.TrimSpace(out.String()), "\n")
}

func TestLeakWarningLeadsWithTheCallSite(t *testing.T) {
	lines := warnings(t, cp.Config{MaxConnections: 1, LeakWarning: time.Second}, func(t *testing.T, p *poolRig) {
		_, err := p.Begin(t.Context(), alice, "a", nil)
		require.NoError(t, err)
		pass(time.Minute)
	})
	assert.Regexp(t, `possible leak" at="connectionpool_test.TestLeakWarningLeads\S+ \(\S+inspect_test.go:\d+\)" user=`, lines[0])
}

func TestWarningsNameTheTenantAndTheRemedyAtALimitedRate(t *testing.T) {
	for remedy, trouble := range map[string]func(*poolRig){
		"lower MaxConnections": func(p *poolRig) { p.server.On(op{Name: "dial", Key: "ill"}, fake.Fail(errFull)) },
		"Suspend it":           func(p *poolRig) { p.server.On(op{Name: "dial", Key: "ill"}, fake.Fail(errBoom)) },
		"set Reserve":          func(p *poolRig) { p.hold(bg, "ill") },
	} {
		lines := warnings(t, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
			trouble(p)
			for range 50 {
				startErr(func() error { return p.exec(within(t, 900*ms), "ill", "q") })
				startErr(func() error { return p.exec(within(t, 900*ms), "well", "q") })
				pass(time.Second)
			}
		})
		if remedy == "set Reserve" { // which is a stall too
			assert.Len(t, lines, 4)
			lines = slices.DeleteFunc(lines, func(line string) bool { return strings.Contains(line, "no connection comes back") })
		}
		assert.Len(t, lines, 2, remedy)
		assert.Regexp(t, "level=WARN.*"+remedy+".*database=ill", lines[0])
	}
}

func TestCallsThatGiveUpSayWhatTheyWaitedFor(t *testing.T) {
	script(t, cp.Config{MaxConnections: 3}, func(t *testing.T, r *rig) {
		r.holdN("a", 2)
		require.ErrorContains(t, r.Drain(within(t, time.Second), is("a")), "deadline exceeded: still waiting for 2 in use")
		require.ErrorContains(t, r.SetMinConnections(within(t, time.Second), "b", 2), "still waiting for 1 of 2 connections")
		require.NoError(t, r.SetMinConnections(bg, "b", 0))
		require.ErrorContains(t, r.SetMaxConnections(within(t, time.Second), 1), "still waiting for 1 to go, of 2 in use")
		require.ErrorContains(t, r.Shutdown(within(t, time.Second)), "still waiting for 2 in use, the longest for 4s")
	})
}

func TestStatsSeparateQueueingFromDialing(t *testing.T) {
	paced(t, cp.Config{MaxConnections: 1}, func(t *testing.T, r *rig) {
		held, k := r.hold("a"), r.ask(bg, "b")
		pass(time.Second)
		held.Release()
		k.must(t).Release()
		r.On(op{Name: "dial"}, fake.Fail(errBoom))
		require.Error(t, r.work(bg, "c", 0))
		assert.Equal(t, cp.Stats{
			MaxConnections: 1, Acquires: 2, Dials: 3, DialErrors: 1, Waits: 1, QueueTime: time.Second, DialTime: 2 * dialTime,
			Refused: cp.RefusalCounts{DialFailed: 1}, Closed: cp.CloseCounts{Evicted: 2},
		}, r.Stats())
	})
}

func TestStatsByDetailsSayWhoIsUsingThePool(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 4, MaxPerDetails: 2}, func(t *testing.T, p *poolRig) {
		p.warm("light", 1)
		for range 2 {
			conn, err := p.Acquire(bg, alice, "heavy")
			require.NoError(t, err)
			defer conn.Close()
		}
		require.Error(t, p.exec(within(t, ms), "heavy", "q"))
		assert.Equal(t, []cp.DetailsStats{
			{User: "alice", Database: "heavy", Stats: cp.Stats{
				MaxConnections: 2, Open: 2, InUse: 2, Acquires: 2, Dials: 2, Waits: 1, QueueTime: ms, Refused: cp.RefusalCounts{Canceled: 1}, Starved: 1,
			}},
			{User: "alice", Database: "light", Stats: cp.Stats{MaxConnections: 2, Open: 1, Idle: 1, Acquires: 1, Dials: 1}},
		}, p.StatsByDetails())
	})
}
