package connectionpool_test

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

func jsonLogger(out *bytes.Buffer, level slog.Level) *slog.Logger {
	return slog.New(slog.NewJSONHandler(out, &slog.HandlerOptions{Level: level}))
}

type record struct {
	Msg, Database, Reason, Stack string
	Conn                         int
	RequestID                    string `json:"request_id"`
}

func records(t *testing.T, out *bytes.Buffer) (all []record) {
	for line := range strings.Lines(out.String()) {
		var r record
		require.NoError(t, json.Unmarshal([]byte(line), &r))
		r.Msg = strings.TrimPrefix(r.Msg, "connectionpool: ")
		all = append(all, r)
	}
	return all
}

func TestDebugRecordsFollowARequest(t *testing.T) {
	var out bytes.Buffer
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1, Logger: jsonLogger(&out, slog.LevelDebug)}, func(t *testing.T, p *poolRig) {
		p.warm("a", 1)
		require.NoError(t, p.exec(context.WithValue(bg, cp.ContextRequestID, "r7"), "b", "q"))
		require.NoError(t, p.Close())
		assert.Equal(t, []record{
			{Msg: "queue", Database: "b", RequestID: "r7"},
			{Msg: "evict", Database: "a", Conn: 1, RequestID: "r7"},
			{Msg: "close", Database: "a", Conn: 1, Reason: "evicted"},
			{Msg: "dial", Database: "b", Conn: 2, RequestID: "r7"},
			{Msg: "lend", Database: "b", Conn: 2, RequestID: "r7"},
			{Msg: "return", Database: "b", Conn: 2, RequestID: "r7"},
			{Msg: "close", Database: "b", Conn: 2, Reason: "pool_closed"},
		}, records(t, &out)[4:])
	})
}

func TestLeakWarningNamesTheHolderOnce(t *testing.T) {
	var out bytes.Buffer
	cfg := cp.Config{MaxConnections: 2, LeakWarning: time.Second, Logger: jsonLogger(&out, slog.LevelInfo)}
	poolScript(t, fullDriver, cfg, func(t *testing.T, p *poolRig) {
		p.warm("prompt", 1)
		rows, err := p.Query(bg, alice, "leaky", "q")
		require.NoError(t, err)
		defer rows.Close()
		pass(time.Hour)
		require.NoError(t, p.Close())
		logged := records(t, &out)
		require.Len(t, logged, 1)
		assert.Equal(t, "leaky", logged[0].Database)
		assert.Contains(t, logged[0].Stack, "TestLeakWarningNamesTheHolderOnce")
	})
}

func TestPasswordIsNeverShown(t *testing.T) {
	var out bytes.Buffer
	logger, details := jsonLogger(&out, slog.LevelDebug), cp.Details{Auth: alice, Database: "a"}
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2, Logger: logger}, func(t *testing.T, p *poolRig) {
		leaky := fmt.Errorf("bad login alice:%s", alice.Password)
		p.server.On(op{Name: "dial", Key: "refused"}, fake.Fail(leaky))
		p.server.On(op{Name: "dial", Key: "panics"}, func(context.Context) error { panic(leaky) })
		p.server.On(op{Name: "close"}, fake.Fail(leaky))
		p.warm("a", 1)
		refused := p.exec(bg, "refused", "q")
		require.ErrorIs(t, refused, leaky)

		shown := []any{alice, &alice, details, &details, []cp.Details{details}, refused, p.exec(bg, "panics", "q"), p.StatsByDetails(), p.Close()}
		for _, value := range shown {
			for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%d"} {
				fmt.Fprintf(&out, verb, value)
			}
		}
		logger.Info("mine", "auth", alice, "details", details, "pointer", &details)
		assert.Contains(t, out.String(), "bad login alice")
		assert.NotContains(t, out.String(), alice.Password)
	})
}

func TestFmtShowsThePasswordOfAnUnexportedField(t *testing.T) {
	assert.Contains(t, fmt.Sprint(struct{ auth cp.Auth }{alice}), alice.Password, "as the godoc warns")
}

// A writerFunc lets a test decide what a log handler's writes do.
type writerFunc func()

func (f writerFunc) Write(p []byte) (int, error) {
	f()
	return len(p), nil
}

func TestBadHandlersAndObserversCannotStallThePool(t *testing.T) {
	for name, bad := range map[string]func(){"slow": func() { time.Sleep(time.Second) }, "panics": func() { panic("bad handler") }} {
		t.Run(name, func(t *testing.T) {
			logger := slog.New(slog.NewTextHandler(writerFunc(bad), &slog.HandlerOptions{Level: slog.LevelDebug}))
			poolScript(t, minimalDriver, cp.Config{MaxConnections: 1, Logger: logger}, func(t *testing.T, p *poolRig) {
				p.Observe(func(context.Context, cp.Event) { bad() })
				began := time.Now()
				for range 3000 {
					require.NoError(t, p.exec(bg, "a", "q"))
				}
				assert.Zero(t, time.Since(began))
				if name == "slow" {
					assert.Positive(t, p.Stats().DroppedEvents)
				}
			})
		})
	}
}

func TestObserve(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		var mu sync.Mutex
		var seen []cp.Event
		stop := p.Observe(func(ctx context.Context, e cp.Event) {
			mu.Lock()
			defer mu.Unlock()
			assert.Equal(t, "r1", ctx.Value(cp.ContextRequestID))
			seen = append(seen, e)
		})
		p.server.On(op{Name: "dial"}, fake.Take(dialTime))
		p.server.On(op{Name: "exec"}, fake.Take(ms))
		began := time.Now()
		require.NoError(t, p.exec(context.WithValue(bg, cp.ContextRequestID, "r1"), "a", "q"))
		stop()
		stop()
		p.warm("a", 1)
		pass(0)
		assert.Equal(t, []cp.Event{
			{Kind: cp.EventDial, User: "alice", Database: "a", Start: began, Duration: dialTime},
			{Kind: cp.EventWait, User: "alice", Database: "a", Start: began, Duration: dialTime},
			{Kind: cp.EventUse, User: "alice", Database: "a", Start: began.Add(dialTime), Duration: ms},
		}, seen)
	})
}
