package dialertest

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/testkit/link"
)

// Link returns a proxy to addr, which is stopped when the test ends.
func Link(t *testing.T, addr string) *link.Link {
	l, err := link.New(addr)
	require.NoError(t, err)
	t.Cleanup(l.Stop)
	return l
}

// A Log collects a pool's warnings.
type Log struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

// Logger returns a logger that writes to l.
func (l *Log) Logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

// Await waits for a record that contains text.
func (l *Log) Await(t *testing.T, text string) {
	t.Helper()
	Eventually(t, "the log has "+text, func() bool { return strings.Contains(l.String(), text) })
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// GuardsFollowTheView checks that foreign keys that a pool.DB turns off stay off
// when other evicts its connection, and are on for everyone once it says so.
func GuardsFollowTheView(t *testing.T, p, other Tenant, off, on string) {
	p.Do("CREATE TABLE parent (id int PRIMARY KEY)", "INSERT INTO parent VALUES (1), (2)",
		"CREATE TABLE child (id int, FOREIGN KEY (id) REFERENCES parent (id) ON DELETE CASCADE)", "INSERT INTO child VALUES (1), (2)")
	db := p.View()
	Must(t, db, off)
	other.Do("SELECT 1")
	tx, err := db.Begin()
	require.NoError(t, err)
	Must(t, tx, "DELETE FROM parent WHERE id = 1")
	require.NoError(t, tx.Commit())
	assert.Equal(t, "2", p.Text("SELECT count(*) FROM child"))

	require.NoError(t, p.SetMaxConnections(t.Context(), 3))
	stale := p.Hold() // it has them off, and misses the next statement
	Must(t, db, on)
	require.NoError(t, stale.Close())
	p.Do("DELETE FROM parent WHERE id = 2")
	assert.Equal(t, "1", p.Text("SELECT count(*) FROM child"))
}

// CallerKey is the context key that ResetFollowsEachBorrower's hook must read.
type CallerKey struct{}

// ResetFollowsEachBorrower checks a pool under WithSessionReset, on a dialer made
// by open. Its hook must call gate, and then store what gate returned for query to select.
func ResetFollowsEachBorrower(
	t *testing.T, d connectionpool.Details, open func(gate func(context.Context) (string, error)) connectionpool.Dialer, query string,
) {
	as := func(ctx context.Context, name string) context.Context {
		return context.WithValue(ctx, CallerKey{}, name)
	}
	first, leave := context.WithCancel(as(t.Context(), "first"))
	defer leave()
	left := make(chan struct{})
	var failures atomic.Int32
	var log Log
	p := OpenWith(t, d, connectionpool.Config{MaxConnections: 1, Logger: log.Logger()}, open(func(ctx context.Context) (string, error) {
		leave()
		<-left
		if failures.Add(-1) >= 0 {
			return "", errors.New("the hook is out of order")
		}
		name, _ := ctx.Value(CallerKey{}).(string)
		return name, nil
	}))
	require.ErrorIs(t, p.Try(first, query), context.Canceled)
	close(left)

	ask := func(name string) {
		var got string
		require.NoError(t, p.QueryRow(as(t.Context(), name), p.Auth, p.Database, query).Scan(&got))
		assert.Equal(t, name, got)
	}
	ask("second")
	ask("third")
	assert.EqualValues(t, 1, p.Stats().Dials)

	failures.Store(1)
	ask("fourth")
	log.Await(t, "level=WARN")
	log.Await(t, "the hook is out of order")
}

// RefusalIsItsOwn checks that limited, whom the server refuses for a limit of its
// own, waits without costing its neighbour a connection. The cap must be 20.
func RefusalIsItsOwn(t *testing.T, neighbour, limited Tenant) {
	neighbour.Warm(8)
	before := neighbour.Stats().Idle
	err := limited.Try(Within(t, 700*time.Millisecond), "SELECT 1")
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.ErrorIs(t, err, connectionpool.ErrServerFull)
	assert.Equal(t, before, neighbour.Stats().Idle)
	assert.Zero(t, neighbour.Stats().Closed.Evicted)
}

// ForgottenByANAT checks that no call with 2 s fails, after l has forgotten the
// four idle connections of p, whose cap must be 4.
func ForgottenByANAT(t *testing.T, l *link.Link, open func(connectionpool.Config) Tenant) {
	p := open(connectionpool.Config{MaxConnections: 4, CheckAfterIdle: time.Nanosecond})
	p.Warm(4)
	l.Forget()
	for range 5 {
		require.NoError(t, p.Try(Within(t, 2*time.Second), "SELECT 1"))
	}
}

// KilledBeforeFirstUse checks Acquire and a pool.DB's Conn, after kill has ended
// the connections that were opened for a minimum.
func KilledBeforeFirstUse(t *testing.T, p Tenant, kill func()) {
	db := p.View()
	for _, get := range []func() *sql.Conn{p.Hold, func() *sql.Conn {
		conn, err := db.Conn(t.Context())
		require.NoError(t, err)
		return conn
	}} {
		p.Redial()
		require.NoError(t, p.SetMinConnections(t.Context(), p.Auth, p.Database, p.MaxConnections()))
		kill()
		conn := get()
		Must(t, conn, "SELECT 1")
		require.NoError(t, conn.Close())
		require.NoError(t, p.SetMinConnections(t.Context(), p.Auth, p.Database, 0))
	}
}

// WithDBIsPlain checks that WithDB keeps a session from call to call, and closes it.
// set must store 7 for get to select, and get must fail or differ in a new session.
func WithDBIsPlain(t *testing.T, p Tenant, set, get string) {
	require.NoError(t, p.WithDB(t.Context(), p.Auth, p.Database, func(db *sql.DB) error {
		Must(t, db, set)
		assert.Equal(t, 1, p.Stats().InUse)
		var n int
		require.NoError(t, db.QueryRow(get).Scan(&n))
		assert.Equal(t, 7, n)
		conn, err := db.Conn(t.Context()) // never closed
		require.NoError(t, err)
		return conn.PingContext(t.Context())
	}))
	var n sql.NullInt64
	_ = p.QueryRow(t.Context(), p.Auth, p.Database, get).Scan(&n)
	assert.False(t, n.Valid)
}

// ConstraintsComeBackOn checks that foreign keys are off through a view only between
// off and on, whatever form on has.
func ConstraintsComeBackOn(t *testing.T, p Tenant, off, on string) {
	p.Do("CREATE TABLE parent (id int PRIMARY KEY)", "CREATE TABLE child (id int, FOREIGN KEY (id) REFERENCES parent (id))")
	const orphan = "INSERT INTO child VALUES (1)"
	db := p.View()
	Must(t, db, off)
	for range 3 {
		Must(t, db, orphan)
		require.Error(t, p.Try(t.Context(), orphan), "other callers have them on")
	}
	p.Redial()
	Must(t, db, orphan)
	Must(t, db, on)
	for range 2 {
		_, err := db.Exec(orphan)
		require.Error(t, err)
		p.Redial()
	}
}

// SurvivesARestart checks that under WaitForServer no call fails that begins while the server is
// down or starting. A refused login still fails at once.
func SurvivesARestart(t *testing.T, d connectionpool.Details, dialer connectionpool.Dialer, restartAround func(whileDown func()) error) {
	p := OpenWith(t, d, connectionpool.Config{MaxConnections: 4, WaitForServer: true}, dialer)
	p.Warm(4)
	var callers sync.WaitGroup
	back := make(chan struct{})
	require.NoError(t, restartAround(func() {
		err := p.Try(Within(t, 200*time.Millisecond), "SELECT 1")
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "connection refused")
		callers.Go(func() {
			for {
				callers.Go(func() { assert.NoError(t, p.Try(t.Context(), "SELECT 1")) })
				select {
				case <-back:
					return
				case <-time.After(5 * time.Millisecond):
				}
			}
		})
	}))
	close(back)
	callers.Wait()

	d.Auth.Password = "wrong"
	err := p.As(d).Try(t.Context(), "SELECT 1")
	require.ErrorIs(t, err, backend.ErrLoginRefused)
	assert.NotErrorIs(t, err, connectionpool.ErrAcquireTimeout)
}
