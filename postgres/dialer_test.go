package postgres_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

var shared = testdb.Shared[*testdb.Postgres]{Start: testdb.StartPostgres}

func TestMain(m *testing.M) { goleak.VerifyTestMain(testdb.StopAfter(m, &shared)) }

func openAt(t *testing.T, connString string, d cp.Details, limit int, opts ...postgres.Option) dialertest.Tenant {
	t.Helper()
	dialer, err := postgres.NewDialer(connString, opts...)
	require.NoError(t, err)
	return dialertest.Open(t, d, limit, dialer)
}

// open returns a pool for a new tenant of the shared server.
func open(t *testing.T, limit int, opts ...postgres.Option) (*testdb.Postgres, dialertest.Tenant) {
	t.Helper()
	pg := shared.Get(t)
	return pg, openAt(t, pg.ConnString(), pg.Tenant(t), limit, opts...)
}

func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

func TestMalformedConnString(t *testing.T) {
	for _, bad := range []string{
		"postgres://u:hunter2@localhost:port/db", "postgres://u:hunter2%zz@localhost/db", "postgres://u:hunter2/x@localhost/db",
		"host=localhost password='hunter2", "host=localhost password = hunter2 sslmode=maybe", "password=hunter2 nonsense",
	} {
		_, err := postgres.NewDialer(bad)
		require.ErrorContains(t, err, "malformed connection string: ", bad)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestManyTenantsUnderOneCap(t *testing.T) {
	// The server itself admits only the cap, so one connection too many would be a dial error.
	pg := testdb.Own(t, testdb.StartPostgres, "max_connections=6", "superuser_reserved_connections=0")
	pg.Admin.SetMaxOpenConns(1)
	var tenants []cp.Details
	for range 20 {
		tenants = append(tenants, pg.Tenant(t))
	}
	p := openAt(t, pg.ConnString(), cp.Details{}, 5)
	dialertest.ManyTenants(t, p.ConnectionPool, tenants)
	assert.Zero(t, p.Stats().DialErrors)
}

func TestRefusedLoginFailsOnlyItsTenant(t *testing.T) {
	_, p := open(t, 1)
	wrong, missing := p.Details, p.Details
	wrong.Auth.Password, missing.Database = "wrong-guess", "missing"
	err := p.As(wrong).Try(t.Context(), "SELECT 1")
	assert.Equal(t, "28P01", sqlState(err))
	connectErr, ok := errors.AsType[*pgconn.ConnectError](err)
	require.True(t, ok)
	assert.Empty(t, connectErr.Config.Password)
	assert.Equal(t, "3D000", sqlState(p.As(missing).Try(t.Context(), "SELECT 1")))
	assert.Zero(t, p.Stats().Open)
	p.Do("SELECT 1")
}

func TestNoOtherLoginStandsIn(t *testing.T) {
	pg, owner := open(t, 1)
	t.Setenv("PGPASSWORD", owner.Auth.Password)
	d := owner.Details
	d.Auth.Password = ""
	p := openAt(t, testdb.PostgresDSN(pg.ConnString(), owner.Details), d, 1)
	assert.Equal(t, "28P01", sqlState(p.Try(t.Context(), "SELECT 1")))
}

func TestNamesWorkAsTyped(t *testing.T) {
	pg, p := open(t, 1)
	longest := cp.Details{Auth: cp.Auth{User: strings.Repeat("u", 63), Password: "secret"}, Database: strings.Repeat("d", 63)}
	for _, d := range append([]cp.Details{longest}, dialertest.OddNames...) {
		require.NoError(t, pg.Create(d))
		assert.Equal(t, d.Auth.User+"|"+d.Database, p.As(d).Text("SELECT current_user || '|' || current_database()"))
	}
	for cause, d := range map[string]cp.Details{
		"user name is empty":           {Database: "d"},
		"database name is empty":       {Auth: longest.Auth},
		"user name has 64 bytes":       {Auth: cp.Auth{User: longest.Auth.User + "x", Password: "secret"}, Database: "d"},
		"database name has 64 bytes":   {Auth: longest.Auth, Database: strings.Repeat("é", 32)},
		"database name contains a NUL": {Auth: longest.Auth, Database: "d\x00options"},
		"password contains a NUL":      {Auth: cp.Auth{User: "u", Password: "secret\x00"}, Database: "d"},
	} {
		require.ErrorContains(t, p.As(d).Try(t.Context(), "SELECT 1"), cause)
	}
}

func TestTLS(t *testing.T) {
	pg, plain := open(t, 1)
	const verify = "host=127.0.0.1 port=%d sslmode=verify-full %s"
	p := openAt(t, fmt.Sprintf(verify, pg.Port, "sslrootcert="+pg.CertFile()), plain.Details, 1)
	for range 2 {
		assert.Equal(t, "true", p.Text("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()"))
	}
	assert.EqualValues(t, 1, p.Stats().Dials)

	untrusting := openAt(t, fmt.Sprintf(verify, pg.Port, ""), plain.Details, 1)
	require.ErrorContains(t, untrusting.Try(t.Context(), "SELECT 1"), "certificate")
}

func TestCredentialsAreFetchedForEachDial(t *testing.T) {
	pg := shared.Get(t)
	var tokens atomic.Int32
	_, p := open(t, 2, postgres.WithCredentials(func(_ context.Context, d cp.Details) (cp.Auth, error) {
		auth := cp.Auth{User: d.Auth.User, Password: fmt.Sprint("token", tokens.Add(1))}
		return auth, pg.SetPassword(auth)
	}))
	p.Do("SELECT 1", "SELECT 1")
	p.Redial()
	p.Do("SELECT 1")
	assert.EqualValues(t, 2, tokens.Load())
	assert.Len(t, p.StatsByDetails(), 1)
}

func TestRouteSpreadsTenantsOverServers(t *testing.T) {
	near, far := shared.Get(t), testdb.Own(t, testdb.StartPostgres)
	here, there := near.Tenant(t), far.Tenant(t)
	errUnknown := errors.New("no such customer")
	p := openAt(t, near.ConnString(), here, 1, postgres.WithRoute(func(_ context.Context, d cp.Details) (postgres.Route, error) {
		switch d.Database {
		case "acme":
			return postgres.Route{ConnString: far.ConnString(), Database: there.Database}, nil
		case here.Database:
			return postgres.Route{}, nil
		}
		return postgres.Route{}, errUnknown
	}))
	const where = "SELECT inet_server_port() || current_database()"
	assert.Equal(t, fmt.Sprint(near.Port, here.Database), p.Text(where))
	assert.Equal(t, fmt.Sprint(far.Port, there.Database), p.As(cp.Details{Auth: there.Auth, Database: "acme"}).Text(where))
	require.ErrorIs(t, p.As(cp.Details{Auth: there.Auth, Database: "?"}).Try(t.Context(), where), errUnknown)
}

func TestFailedHookLeavesNoSession(t *testing.T) {
	var once sync.Once
	errHook := errors.New("no schema")
	pg, p := open(t, 1, postgres.WithAfterConnect(func(context.Context, cp.Details, *pgx.Conn) error {
		once.Do(func() { panic("hook") })
		return errHook
	}))
	require.ErrorContains(t, p.Try(t.Context(), "SELECT 1"), "panic: hook")
	require.ErrorIs(t, p.Try(t.Context(), "SELECT 1"), errHook)
	assert.Zero(t, pg.Sessions(t, p.Auth.User, "%"))
}

func TestFaultSessionState(t *testing.T) {
	hook := postgres.WithAfterConnect(func(ctx context.Context, d cp.Details, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, "SELECT set_config('search_path', $1, false)", d.Database)
		return err
	})
	const leave = "SET search_path = left_over; SELECT pg_advisory_lock(1); CREATE TEMP TABLE scratch ()"
	const state = `SELECT concat_ws(' ', current_setting('search_path'), to_regclass('pg_temp.scratch'),
		(SELECT locktype FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()))`

	pg, p := open(t, 1, hook)
	p.Do(leave)
	assert.Equal(t, "left_over scratch advisory", p.Text(state), "it stays within the details")
	other := pg.Tenant(t)
	assert.Equal(t, other.Database, p.As(other).Text(state), "it never crosses them")

	_, p = open(t, 1, hook, postgres.WithSessionReset())
	for range 2 {
		p.Do(leave)
		assert.Equal(t, p.Database, p.Text(state), "a reset clears it")
	}
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestServerFull(t *testing.T) {
	pg, p := open(t, 5)
	second := cp.Details{Auth: p.Auth, Database: p.Database + "b"}
	require.NoError(t, pg.Create(second))
	_, err := pg.Admin.Exec("ALTER ROLE " + p.Auth.User + " CONNECTION LIMIT 1")
	require.NoError(t, err)
	dialer, err := postgres.NewDialer(pg.ConnString())
	require.NoError(t, err)
	dialertest.ServerFull(t, p, dialer, second)
}
