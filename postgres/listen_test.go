package postgres_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

const oddChannel = `News "of" the Day`

type listener struct {
	t                *testing.T
	listening, heard chan string
	ended            chan error
	stop             context.CancelFunc
}

func startListener(t *testing.T, p dialertest.Tenant) *listener {
	ctx, stop := context.WithCancel(t.Context())
	l := &listener{t, make(chan string, 10), make(chan string, 10), make(chan error, 1), stop}
	go func() {
		l.ended <- postgres.Listen(ctx, p.ConnectionPool, p.Details, []string{"other", oddChannel},
			func() { l.listening <- "" }, func(n *pgconn.Notification) { l.heard <- n.Channel })
	}()
	return l
}

func (l *listener) await(events chan string) string {
	l.t.Helper()
	select {
	case event := <-events:
		return event
	case err := <-l.ended:
		require.FailNow(l.t, "it has ended", "%v", err)
	case <-time.After(30 * time.Second):
		require.FailNow(l.t, "nothing has happened")
	}
	return ""
}

// hearsAgain waits until l is listening again, and checks that it hears sender.
func (l *listener) hearsAgain(sender dialertest.Tenant) {
	l.t.Helper()
	l.await(l.listening)
	dialertest.Eventually(l.t, "it is sent", func() bool { return sender.Try(l.t.Context(), "SELECT pg_notify($1, '')", oddChannel) == nil })
	assert.Equal(l.t, oddChannel, l.await(l.heard))
}

func TestAListenerLivesThroughARestartADeadLinkAndAMove(t *testing.T) {
	t.Parallel()
	first, second := testdb.Own(t, testdb.StartPostgres), shared.Get(t)
	d := second.Tenant(t)
	require.NoError(t, first.Create(d))
	nat := dialertest.Link(t, first.Addr())
	var moved atomic.Bool
	var log dialertest.Log
	p := dialertest.OpenWith(t, d, cp.Config{MaxConnections: 2, MaxPerDetails: 1, MaxHoldTime: soon, LeakWarning: soon, Logger: log.Logger()},
		dialerFor(t, testdb.PostgresConnString(nat.Port()), postgres.WithRoute(func(context.Context, cp.Details) (route postgres.Route, _ error) {
			if moved.Load() {
				route.ConnString = second.ConnString()
			}
			return route, nil
		})))
	sender, l := openAt(t, first.ConnString(), d, 1), startListener(t, p)
	l.hearsAgain(sender)
	require.NoError(t, first.Restart())
	l.hearsAgain(sender)
	nat.Forget()
	l.hearsAgain(sender)
	assert.Zero(t, p.Stats().Closed.HoldTimeout)
	assert.NotContains(t, log.String(), "leak")

	for _, stop := range []func(context.Context, string) (func(), error){p.Pause, p.Suspend} {
		resume, err := stop(within(t, 10*time.Second), d.Database)
		require.NoError(t, err)
		moved.Store(true)
		resume()
		l.hearsAgain(p)
	}
	require.NoError(t, p.Shutdown(within(t, 10*time.Second)))
	require.ErrorIs(t, <-l.ended, cp.ErrPoolClosed)
}

func TestAListenerUnderEachScope(t *testing.T) {
	eachScope(t, nil, func(t *testing.T, s *site) {
		l := startListener(t, s.as("a"))
		l.hearsAgain(s.owner)
		l.stop()
		require.Equal(t, context.Canceled, <-l.ended)
		assert.Equal(t, "a", s.as("a").Text(whose), "its slot is free")

		err := postgres.Listen(within(t, 10*soon), s.pool.ConnectionPool, s.as("missing").Details, []string{"news"}, nil, func(*pgconn.Notification) {})
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorIs(t, err, cp.ErrUnknownTenant)
	})
}

func TestWhatAListenerIsRefused(t *testing.T) {
	s := newSite(t, 1)
	pooler, deaf := s.startPgBouncer(), func(*pgconn.Notification) {}
	s.perTransaction(pooler, 1)
	for _, p := range []dialertest.Tenant{s.as("a"), openAt(t, pooler, s.owner.Details, 1)} {
		require.ErrorContains(t, <-startListener(t, p).ended, "pooler")
	}
	for cause, channels := range map[string][]string{"no channel": nil, "is empty": {""}, "NUL": {"a\x00"}, "64 bytes": {strings.Repeat("n", 64)}} {
		require.ErrorContains(t, postgres.Listen(t.Context(), s.owner.ConnectionPool, s.owner.Details, channels, nil, deaf), cause)
	}
	require.ErrorContains(t, postgres.Listen(t.Context(), s.owner.ConnectionPool, s.owner.Details, []string{"news"}, nil, nil), "function is nil")
	require.ErrorContains(t, postgres.Listen(t.Context(), nil, s.owner.Details, []string{"news"}, nil, deaf), "pool is nil")
}

func TestAListenerOnAStandbySaysWhy(t *testing.T) {
	t.Parallel()
	primary := testdb.Own(t, testdb.StartPostgres)
	d := primary.Tenant(t)
	standby, err := primary.StartReplica()
	testdb.Require(t, err)
	t.Cleanup(standby.Stop)
	err = <-startListener(t, openAt(t, standby.ConnString(), d, 1)).ended
	require.ErrorContains(t, err, "refuses to listen, as a standby does")
	assert.Equal(t, "25006", sqlState(err))

	var log dialertest.Log
	p := dialertest.OpenWith(t, d, cp.Config{MaxConnections: 2, WaitForServer: true, Logger: log.Logger()}, dialerFor(t, standby.ConnString()))
	l := startListener(t, p)
	log.Await(t, "refuses to listen")
	require.NoError(t, standby.Promote())
	l.hearsAgain(p)
}
