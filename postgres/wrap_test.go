package postgres_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/postgres"
)

// A countingDialer embeds a dialer, and overrides its Dial.
type countingDialer struct {
	*postgres.Dialer
	dials *atomic.Int64
	wraps bool // its connections too
}

func (d countingDialer) Dial(ctx context.Context, details cp.Details) (driver.Conn, error) {
	d.dials.Add(1)
	conn, err := d.Dialer.Dial(ctx, details)
	if err == nil && d.wraps {
		conn = struct{ driver.Conn }{conn}
	}
	return conn, err
}

type connectorOf struct {
	dialer  cp.Dialer
	details cp.Details
}

func (connectorOf) Driver() driver.Driver { return nil }

func (c connectorOf) Connect(ctx context.Context) (driver.Conn, error) {
	return c.dialer.Dial(ctx, c.details)
}

func bothScopes(t *testing.T, test func(*testing.T, *site, *postgres.Dialer)) {
	for _, name := range []string{"WithScope", "WithTransactionScope"} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, 1)
			scope := postgres.WithScope(s.scope)
			if name == "WithTransactionScope" {
				scope = postgres.WithTransactionScope(s.callScope)
			}
			test(t, s, dialerFor(t, s.pg.ConnString(), scope))
		})
	}
}

func TestAHiddenDialerWithScopesIsRefused(t *testing.T) {
	bothScopes(t, func(t *testing.T, s *site, dialer *postgres.Dialer) {
		wrapping := countingDialer{dialer, new(atomic.Int64), true}
		for _, hidden := range []cp.Dialer{cp.DialerFunc(dialer.Dial), struct{ cp.Dialer }{dialer}, wrapping, cp.DialerFunc(wrapping.Dial)} {
			p := dialertest.Open(t, s.as("a").Details, 1, hidden)
			require.ErrorContains(t, p.Try(t.Context(), whose), "WrapDriver")
			require.Error(t, p.As(s.as("nobody").Details).Try(t.Context(), whose))
			require.NoError(t, p.Close())
		}
		plain := sql.OpenDB(connectorOf{dialer, s.as("a").Details})
		defer plain.Close()
		for range 2 {
			require.ErrorContains(t, plain.Ping(), "WrapDriver")
		}
	})
}

func TestAWrappedDialerWithScopesWorksAsItDoesUnwrapped(t *testing.T) {
	bothScopes(t, func(t *testing.T, s *site, dialer *postgres.Dialer) {
		var dials atomic.Int64
		for _, wrapped := range []cp.Dialer{countingDialer{dialer, &dials, false}, dialertest.Hidden(dialer)} {
			a := dialertest.Open(t, s.as("a").Details, 1, wrapped)
			b := a.As(s.as("b").Details)
			for range 15 {
				require.Equal(t, "a b", a.Text(whose)+" "+b.Text(whose))
			}
			assert.EqualValues(t, 1, a.Stats().Dials)
			require.ErrorIs(t, a.As(s.as("nobody").Details).Try(t.Context(), whose), cp.ErrUnknownTenant)

			s.scopes["a"] = postgres.Scope{Schemas: []string{"b"}}
			assert.Equal(t, "b", a.Text(whose))
			delete(s.scopes, "a")

			resume, err := a.Suspend(t.Context(), s.owner.Database)
			require.NoError(t, err)
			require.ErrorIs(t, a.Try(t.Context(), whose), cp.ErrSuspended)
			resume()

			var owner string
			require.NoError(t, native(a).QueryRow(t.Context(), whose).Scan(&owner))
			require.NoError(t, a.WithDB(t.Context(), b.Auth, b.Database, func(db *sql.DB) error {
				must(t, db, "RESET ALL")
				var other string
				defer func() { owner += other }()
				return db.QueryRow(whose).Scan(&other)
			}))
			assert.Equal(t, "ab", owner)
			require.NoError(t, a.Close())
		}
		assert.EqualValues(t, 3, dials.Load(), "at first, after the suspension, and for WithDB")
	})
}

func TestAConnKeepsItsUserThroughAWrapper(t *testing.T) {
	s := newSite(t, 1)
	p := dialertest.Open(t, s.as("a").Details, 1, dialertest.Hidden(dialerFor(t, s.pg.ConnString(), postgres.WithTransactionScope(s.callScope))))
	conn, err := p.Acquire(context.WithValue(t.Context(), userKey{}, "ann"), p.Auth, p.Database)
	require.NoError(t, err)
	var user string
	require.NoError(t, conn.QueryRowContext(context.WithValue(t.Context(), userKey{}, "bob"), "SELECT current_setting('app.user')").Scan(&user))
	assert.Equal(t, "ann", user)
	must(t, conn, "BEGIN")
	require.NoError(t, conn.Close())
	assert.Equal(t, "a", p.Text("SELECT concat(owner, current_setting('app.user', true)) FROM t"), "nor does its transaction reach the next loan")
}

func TestADialWithNoScopeWorksHiddenAndOutsideAPool(t *testing.T) {
	pg := shared.Get(t)
	d, dialer := pg.Tenant(t), dialerFor(t, pg.ConnString(), postgres.WithSessionReset())
	plain := sql.OpenDB(connectorOf{dialer, d})
	defer plain.Close()
	must(t, plain, "SET work_mem = '7MB'")
	var setting string
	require.NoError(t, plain.QueryRow("SELECT current_setting('work_mem') || $1::int[]::text", []int{1}).Scan(&setting))
	assert.Equal(t, "4MB{1}", setting)

	p := dialertest.Open(t, d, 2, cp.DialerFunc(dialer.Dial))
	require.NoError(t, native(p).Ping(t.Context()))
	require.NoError(t, postgres.WithAllRows(t.Context(), p.ConnectionPool, d.Auth, d.Database, (*sql.DB).Ping))
	ctx, stop := context.WithCancel(t.Context())
	require.ErrorIs(t, postgres.Listen(ctx, p.ConnectionPool, d, []string{"news"}, func() { p.Do("NOTIFY news") }, func(*pgconn.Notification) { stop() }), context.Canceled)
}
