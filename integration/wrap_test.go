package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"strings"
	"testing"
	"time"

	"github.com/XSAM/otelsql"
	"github.com/exaring/otelpgx"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/mysql"
	"github.com/connectionpool/connectionpool/postgres"
)

func withOtelsql(dialer connectionpool.Dialer, opts ...otelsql.Option) connectionpool.Dialer {
	return connectionpool.WrapDriver(dialer, func(d driver.Driver) driver.Driver {
		return otelsql.WrapDriver(d, opts...)
	})
}

func withOtelpgx(opts ...otelpgx.Option) postgres.Option {
	tracer := otelpgx.NewTracer(opts...)
	return postgres.WithBeforeConnect(func(_ context.Context, _ connectionpool.Details, c *pgx.ConnConfig) error {
		c.Tracer = tracer
		return nil
	})
}

var wrappers = map[string]func(connectionpool.Dialer) connectionpool.Dialer{
	"otelsql": func(d connectionpool.Dialer) connectionpool.Dialer { return withOtelsql(d) },
	"hidden":  dialertest.Hidden,
}

func TestConformanceThroughAWrapper(t *testing.T) {
	for wrapper, wrap := range wrappers {
		for dialer, open := range bundled {
			t.Run(wrapper+"/"+dialer, func(t *testing.T) {
				b := open(t)
				b.dialer = wrap(b.dialer)
				for name, test := range cases {
					t.Run(name, func(t *testing.T) { compare(t, b, test) })
				}
			})
		}
	}
}

// A sharedSite is two tenants, a and b, that share sessions. Each has a table t with its name in it.
type sharedSite struct {
	dialer  connectionpool.Dialer
	a, b    connectionpool.Details
	slow    string
	running func() int
}

func schemas(option func(scope func(connectionpool.Details) postgres.Scope) postgres.Option) func(*testing.T) sharedSite {
	return func(t *testing.T) sharedSite {
		server, plain := pg.Get(t), bundledPostgres(t)
		owner := dialertest.Open(t, plain.details, 1, plain.dialer)
		owner.Do("CREATE SCHEMA a; CREATE TABLE a.t AS SELECT 'a' AS name; CREATE SCHEMA b; CREATE TABLE b.t AS SELECT 'b' AS name")
		dialer, err := postgres.NewDialer(server.ConnString(), option(func(d connectionpool.Details) postgres.Scope {
			return postgres.Scope{Database: owner.Database, Schemas: []string{d.Database}}
		}))
		require.NoError(t, err)
		return sharedSite{
			dialer, connectionpool.Details{Auth: owner.Auth, Database: "a"}, connectionpool.Details{Auth: owner.Auth, Database: "b"},
			postgresSQL.slow, func() int { return server.Running(t, owner.Auth.User, "%pg_sleep%") },
		}
	}
}

func mySQLDatabases(t *testing.T) sharedSite {
	server := my.Get(t)
	s := sharedSite{a: server.Tenant(t), b: server.Tenant(t), slow: mySQL.slow}
	s.b.Auth = s.a.Auth
	for name, d := range map[string]connectionpool.Details{"a": s.a, "b": s.b} {
		dialertest.Must(t, server.Admin, "GRANT ALL ON "+d.Database+".* TO ?@'%'", d.Auth.User)
		dialertest.Must(t, server.Admin, "CREATE TABLE "+d.Database+".t AS SELECT ? AS name", name)
	}
	var err error
	s.dialer, err = mysql.NewDialer(server.DSN(), mysql.WithSharedSessions())
	require.NoError(t, err)
	s.running = func() (n int) {
		require.NoError(t, server.Admin.QueryRow("SELECT count(*) FROM information_schema.PROCESSLIST WHERE USER = ? AND INFO LIKE '%SLEEP%'", s.a.Auth.User).Scan(&n))
		return n
	}
	return s
}

func TestSharedSessionsSwitchCancelAndPauseThroughAWrapper(t *testing.T) {
	sites := map[string]func(*testing.T) sharedSite{
		"WithScope": schemas(postgres.WithScope),
		"WithTransactionScope": schemas(func(scope func(connectionpool.Details) postgres.Scope) postgres.Option {
			return postgres.WithTransactionScope(func(_ context.Context, d connectionpool.Details) postgres.Scope { return scope(d) })
		}),
		"WithSharedSessions": mySQLDatabases,
	}
	for wrapper, wrap := range wrappers {
		for name, open := range sites {
			t.Run(wrapper+"/"+name, func(t *testing.T) {
				t.Parallel()
				s := open(t)
				a := dialertest.Open(t, s.a, 1, wrap(s.dialer))
				b := a.As(s.b)
				for range 5 {
					require.Equal(t, "ab", a.Text("SELECT name FROM t")+b.Text("SELECT name FROM t"))
				}
				assert.EqualValues(t, 1, a.Stats().Dials)

				resume, err := a.Pause(t.Context(), a.Database)
				require.NoError(t, err)
				require.ErrorContains(t, a.Try(dialertest.Within(t, 50*time.Millisecond), "SELECT 1"), "paused")
				assert.Equal(t, "b", b.Text("SELECT name FROM t"))
				resume()
				assert.Equal(t, "a", a.Text("SELECT name FROM t"))

				dialertest.StopsOnTheServer(t, func() dialertest.Tenant { return dialertest.Open(t, s.a, 3, wrap(s.dialer)) }, s.slow, s.running)
			})
		}
	}
}

func TestOtelsqlSeesStatementsButNoPassword(t *testing.T) {
	recorder, b := tracetest.NewSpanRecorder(), bundledPostgres(t)
	p := dialertest.Open(t, b.details, 1, withOtelsql(b.dialer, otelsql.WithTracerProvider(sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder)))))
	require.NoError(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(tx *sql.Tx) error { return tx.QueryRow("SELECT 'standard'").Scan(new(string)) }))
	require.NoError(t, postgres.NewDB(p.ConnectionPool, p.Auth, p.Database).QueryRow(t.Context(), "SELECT 'native'").Scan(nil))

	var seen strings.Builder
	for _, span := range recorder.Ended() {
		seen.WriteString(span.Name() + "\n")
		for _, attr := range span.Attributes() {
			seen.WriteString(attr.Value.AsString() + "\n")
		}
	}
	assert.Regexp(t, `(?s)connector.connect.*begin_tx.*SELECT 'standard'.*commit`, seen.String())
	assert.NotRegexp(t, "native|"+p.Auth.Password, seen.String())
}
