package postgres_test

// Each test here has an input for which a session could give a wrong value and no error.

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

// stores returns what the column v.x has once value has been written to it.
func stores(t *testing.T, on querier, value any) (stored string) {
	_, err := on.Exec(t.Context(), "INSERT INTO v VALUES ($1)", value)
	require.NoError(t, err)
	require.NoError(t, on.QueryRow(t.Context(), "DELETE FROM v RETURNING x::text").Scan(&stored))
	return stored
}

func TestDrawnCallsOnRoutesWithDifferentPathsShareNoTypes(t *testing.T) {
	pg, owner := open(t, 1)
	noon := time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)
	stored := map[string]string{"date": "2026-01-02", "timestamptz": "2026-01-02 12:00:00+00", "time": "12:00:00"}
	for sqlType := range stored {
		owner.Do(fmt.Sprintf("CREATE SCHEMA with_%s CREATE TABLE v (x %[1]s)", sqlType))
	}
	p := openAt(t, pg.ConnString(), owner.Details, 2,
		postgres.WithTransactionScope(func(context.Context, cp.Details) postgres.Scope { return postgres.Scope{} }),
		postgres.WithRoute(func(_ context.Context, d cp.Details) (postgres.Route, error) {
			return postgres.Route{ConnString: pg.ConnString() + " TimeZone=UTC search_path=with_" + d.Database, Database: owner.Database}, nil
		}))
	random := rand.New(rand.NewPCG(1, 2))
	for range 30 {
		sqlType := pick(random, "date", "timestamptz", "time")
		require.Equal(t, stored[sqlType], stores(t, native(p.As(cp.Details{Auth: p.Auth, Database: sqlType})), noon))
	}
}

func TestASessionAsksForTypesThatAnotherHasBeenTold(t *testing.T) {
	s := newSite(t, 1)
	s.perTransaction(s.pg.ConnString(), 2)
	s.owner.Do("CREATE TYPE public.mood AS ENUM ('ok'); CREATE TABLE a.v AS SELECT 1 AS x")
	first, second := s.as("a").Hold(), s.as("a").Hold()
	var got any
	require.NoError(t, first.QueryRowContext(t.Context(), "SELECT x FROM v").Scan(&got))
	s.owner.Do("ALTER TABLE a.v ALTER x TYPE public.mood[] USING '{ok}'")
	require.NoError(t, second.QueryRowContext(t.Context(), "SELECT x FROM v").Scan(&got))
	assert.Equal(t, "{ok}", got)
}

func TestNoSessionKeepsAStatementAfterWithDB(t *testing.T) {
	_, p := open(t, 3)
	p.Do("CREATE TABLE v (x integer)")
	held := p.Hold()
	for _, on := range []dialertest.Execer{held, p.View()} {
		must(t, on, "INSERT INTO v VALUES ($1)", 1)
	}
	spare := p.Hold() // so that WithDB cannot take the idle one
	require.NoError(t, p.WithDB(t.Context(), p.Auth, p.Database, func(db *sql.DB) error {
		_, err := db.Exec("TRUNCATE v; ALTER TABLE v ALTER x TYPE numeric")
		return err
	}))
	require.NoError(t, spare.Close())
	for _, on := range []dialertest.Execer{held, p.View()} {
		must(t, on, "INSERT INTO v VALUES ($1)", 19.99)
	}
	assert.Equal(t, "19.99 19.99", p.Text("SELECT string_agg(x::text, ' ') FROM v"))
}

func TestASharedSessionForgetsASchemaThatIsMigrated(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, _ string) {
		a := s.as("a")
		for name, around := range map[string]func(migrate func()){
			"a pause": func(migrate func()) {
				resume, err := a.Pause(t.Context(), "a")
				require.NoError(t, err)
				migrate()
				resume()
			},
			"a drain": func(migrate func()) {
				migrate()
				require.NoError(t, a.Drain(t.Context(), func(d cp.Details) bool { return d.Database == "a" }))
			},
		} {
			s.owner.Do("DROP TABLE IF EXISTS a.v; CREATE TABLE a.v (x integer)")
			a.Redial()
			assert.Equal(t, "7", stores(t, native(a), "007"))
			s.as("b").Do("SELECT 1")
			around(func() { s.owner.Do("ALTER TABLE a.v ALTER x TYPE text") })
			assert.Equal(t, "007", stores(t, native(a), "007"), name)
		}
	})
}

func TestObjectsOfOneNameKeepTheirOwnTypes(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, _ string) {
		s.addRowTenants("x", "y")
		s.owner.Do(`CREATE FUNCTION public.run(text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE $1; END'`)
		inTx := func(tenant, made string, check func(pgx.Tx)) {
			require.NoError(t, pgx.BeginFunc(t.Context(), native(s.as(tenant)), func(tx pgx.Tx) error {
				_, err := tx.Exec(t.Context(), "SELECT run($1)", made)
				check(tx)
				return err
			}))
		}
		for _, second := range []string{"y", "x"} {
			for _, c := range []struct{ tenant, sqlType, want string }{{"x", "bigint", "20"}, {second, "float8", "19.99"}} {
				inTx(c.tenant, "DECLARE c CURSOR FOR SELECT 19.99::"+c.sqlType, func(tx pgx.Tx) {
					var got any
					require.NoError(t, tx.QueryRow(t.Context(), "FETCH c").Scan(&got))
					assert.Equal(t, c.want, fmt.Sprint(got))
				})
			}
		}
		for _, c := range []struct{ tenant, sqlType, want string }{{"x", "int", "1"}, {"y", "numeric", "1.23"}, {"x", "numeric", "1.23"}} {
			inTx(c.tenant, "CREATE TEMP TABLE v (x "+c.sqlType+")", func(tx pgx.Tx) { assert.Equal(t, c.want, stores(t, tx, 1.23)) })
		}
	})
}

func TestAPathThatAFunctionSetsKeepsItsOwnTypes(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, _ string) {
		s.addRowTenants("x", "y")
		s.owner.Do(`CREATE TABLE a.v (x int); CREATE TABLE b.v (x numeric);
			CREATE FUNCTION public.enter(text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('search_path', $1, true) $$`)
		for _, c := range [][3]string{{"x", "a", "1"}, {"y", "b", "1.23"}, {"x", "b", "1.23"}} {
			require.NoError(t, pgx.BeginFunc(t.Context(), native(s.as(c[0])), func(tx pgx.Tx) error {
				_, err := tx.Exec(t.Context(), "SELECT enter($1)", c[1])
				assert.Equal(t, c[2], stores(t, tx, 1.23))
				return err
			}))
		}
	})
}

func TestATransactionsStatementsAreSharedWhileTheSessionIsUnchanged(t *testing.T) {
	var writes atomic.Int64
	s := newSite(t, 1)
	s.addRowTenants("x", "y")
	s.perTransaction(s.pg.ConnString(), 1, countWrites(&writes))
	for _, tenant := range []string{"x", "y"} {
		writes.Store(0)
		require.NoError(t, pgx.BeginFunc(t.Context(), native(s.as(tenant)), func(tx pgx.Tx) error {
			_, first := tx.Exec(t.Context(), "SELECT $1::int", 1)
			_, second := tx.Exec(t.Context(), "SELECT $1::int + 1", 1)
			return errors.Join(first, second)
		}))
	}
	assert.EqualValues(t, 4, writes.Load())
}

func TestBehindAPoolerNoSettingOutlastsItsLoan(t *testing.T) {
	for _, query := range []string{"", "connect_query='SET lock_timeout = 5000'"} {
		s := newSite(t, 1)
		s.scopes["plain"] = postgres.Scope{}
		bouncer := s.startPgBouncer("default_pool_size=1", query)
		s.perTransaction(bouncer, 1)
		const look = "SELECT concat_ws(' ', current_user, current_setting('search_path'), current_setting('work_mem'), current_setting('lock_timeout'))"
		neighbour := openAt(t, bouncer, s.owner.Details, 1)
		want := neighbour.Text(look)
		assert.Equal(t, query != "", strings.HasSuffix(want, "5s"))
		for _, set := range []string{"SET work_mem = '9MB'", "SET search_path = b", "SET ROLE " + s.addRole("other", true)} {
			require.NoError(t, s.pool.WithTx(t.Context(), s.owner.Auth, "a", nil, func(tx *sql.Tx) error {
				must(t, tx, "RESET ALL")
				must(t, tx, set)
				return nil
			}))
			assert.Equal(t, want, neighbour.Text(look), "the pooler's other clients")
			s.pool.Redial()
			assert.Equal(t, want, s.as("plain").Text(look), set)
		}
	}
}

func TestAnAdvisoryLockIsFreeSoonAfterItsLoan(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, _ string) {
		for _, query := range []string{"SELECT pg_advisory_lock(7)", "SELECT pg_advisory_lock(7), 1 / (random() * 0)::int"} {
			_ = s.as("a").Try(t.Context(), query)
			require.NoError(t, s.owner.Try(within(t, 3*time.Second), "SELECT pg_advisory_xact_lock(7)"), query)
		}
		s.dials(1)
	})
}

func TestALoginThatSkipsPoliciesIsRefusedByDefault(t *testing.T) {
	eachScope(t, nil, func(t *testing.T, s *site) {
		s.addRowTenants("x")
		s.scopes["plain"] = postgres.Scope{}
		x := s.as("x")
		x.Do("CREATE TABLE mixed AS SELECT unnest('{x,y}'::text[]) AS owner")
		require.NoError(t, x.WithDB(t.Context(), x.Auth, "plain", func(db *sql.DB) error {
			_, err := db.Exec("ALTER TABLE mixed ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON mixed USING (owner = current_setting('app.tenant'))")
			return err
		}))
		require.ErrorContains(t, x.Try(t.Context(), "TABLE mixed"), "force its policies, or use postgres.WithAllRows")
		assert.Equal(t, "2", s.as("plain").Text("SELECT count(*) FROM mixed"), "a scope with no custom setting")
		require.NoError(t, postgres.WithAllRows(t.Context(), x.ConnectionPool, x.Auth, "x", func(db *sql.DB) error {
			_, err := db.Exec("ALTER TABLE mixed FORCE ROW LEVEL SECURITY")
			return err
		}))
		dialertest.Eventually(t, "it is served", func() bool { return x.Try(t.Context(), "SELECT") == nil })
		assert.Equal(t, "x", x.Text("SELECT string_agg(owner, '') FROM mixed"))

		must(t, s.pg.Admin, "ALTER ROLE "+x.Auth.User+" BYPASSRLS")
		x.Redial()
		require.ErrorContains(t, x.Try(t.Context(), "TABLE mixed"), "has BYPASSRLS")
	})
}

func TestACallOfItsOwnCannotMakeItsSessionReadOnly(t *testing.T) {
	statements := []string{
		"SET default_transaction_read_only = on", "SET SESSION CHARACTERISTICS AS TRANSACTION READ ONLY",
		"SELECT set_config('default_transaction_read_only', 'on', false)",
	}
	_, p := open(t, 1)
	dialertest.ReadOnlyIsRefused(t, p, statements...)
	bothWays(t, func(t *testing.T, s *site, _ string) {
		for _, statement := range statements {
			require.ErrorContains(t, routes["pgx"](t.Context(), s.as("a"), statement), "makes its session read-only")
			s.as("a").Do("DELETE FROM t WHERE false")
		}
		s.scopes["reader"] = postgres.Scope{Settings: map[string]string{"default_transaction_read_only": "on"}}
		s.as("reader").Do("SELECT 1", "SELECT 1")
	})
}

func TestTransactionsThatTheServerEndsAreWhole(t *testing.T) {
	faults := map[string]dialertest.Fault{
		"an error": dialertest.Failing("INSERT INTO whole VALUES (0)"),
		"a timeout": func(_ context.Context, tx *sql.Tx) error {
			return dialertest.Failing("SELECT pg_sleep(9)")(within(t, soon), tx)
		},
		"the session's end": dialertest.Failing("SELECT pg_terminate_backend(pg_backend_pid())"),
	}
	_, p := open(t, 1)
	dialertest.TransactionsAreWhole(t, p, false, faults, nil)
	bothWays(t, func(t *testing.T, s *site, _ string) {
		dialertest.TransactionsAreWhole(t, s.as("a"), false, faults, nil)
	})
}

func TestACommitWithNoAnswerSaysSo(t *testing.T) {
	pg, owner := open(t, 1)
	slow := dialertest.Link(t, pg.Addr())
	p := openAt(t, testdb.PostgresConnString(slow.Port()), owner.Details, 1)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	tx, err := native(p).Begin(ctx)
	require.NoError(t, err)
	slow.LagOld(time.Second)
	err = tx.Commit(within(t, soon))
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.ErrorContains(t, err, "outcome is unknown")
}

func TestTheHostThatDecidesGivesTheErrorItsMeaning(t *testing.T) {
	pg, owner := open(t, 1)
	closed, missing := pg.Tenant(t), testdb.Own(t, testdb.StartPostgres)
	must(t, pg.Admin, "ALTER DATABASE "+closed.Database+" ALLOW_CONNECTIONS false")
	require.NoError(t, missing.Create(cp.Details{Auth: closed.Auth, Database: "other"}))
	both := fmt.Sprintf("host=127.0.0.1,127.0.0.1 port=%d,%d sslmode=disable", pg.Port, missing.Port)
	require.ErrorIs(t, openAt(t, both, closed, 1).Try(t.Context(), "SELECT"), cp.ErrUnknownTenant)

	must(t, pg.Admin, "ALTER ROLE "+owner.Auth.User+" SET default_transaction_read_only = on")
	p := dialertest.OpenWith(t, owner.Details, cp.Config{MaxConnections: 1, WaitForServer: true}, dialerFor(t, pg.ConnString()+" target_session_attrs=read-write"))
	done := make(chan error)
	go func() { done <- p.Try(t.Context(), "SELECT") }()
	dialertest.Eventually(t, "it is refused", func() bool { return p.Stats().DialErrors > 1 })
	must(t, pg.Admin, "ALTER ROLE "+owner.Auth.User+" RESET ALL")
	require.NoError(t, <-done)
}

func TestTheAddressesOfOneNameDoNotShareTheTimeForALogin(t *testing.T) {
	pg, owner := open(t, 1)
	slow := dialertest.Link(t, pg.Addr())
	slow.LagNew(150 * time.Millisecond)
	dialer := dialerFor(t, fmt.Sprintf("host=many port=%d sslmode=disable", slow.Port()), postgres.WithBeforeConnect(func(_ context.Context, _ cp.Details, c *pgx.ConnConfig) error {
		c.LookupFunc = func(context.Context, string) ([]string, error) {
			return strings.Fields("silent a b c d e f g h i j k"), nil
		}
		c.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
			if strings.HasPrefix(address, "silent") {
				<-ctx.Done()
			}
			return new(net.Dialer).DialContext(ctx, network, slow.Addr())
		}
		return nil
	}))
	dialertest.OpenWith(t, owner.Details, cp.Config{MaxConnections: 1, DialTimeout: 4 * time.Second}, dialer).Do("SELECT 1")
}

func TestAPsqlCommandIsNamed(t *testing.T) {
	for _, pasted := range []string{`psql "host=db password=hunter2"`, "psql -h db -U app", "PGPASSWORD=hunter2 psql host=db"} {
		_, err := postgres.NewDialer(pasted)
		require.ErrorContains(t, err, "psql command")
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestAClosedStatementCostsTheNextCallerNoWait(t *testing.T) {
	var writes atomic.Int64
	_, p := open(t, 1, countWrites(&writes))
	stmt, err := p.View().Prepare("SELECT 1")
	require.NoError(t, err)
	require.NoError(t, stmt.Close())
	writes.Store(0)
	p.Do("SELECT 1")
	assert.EqualValues(t, 1, writes.Load(), "no request of its own, which would not heed the caller's deadline")
	assert.Equal(t, "0", p.Text("SELECT count(*) FROM pg_prepared_statements WHERE statement = 'SELECT 1'"))
}

func TestAnIdleSessionKeepsNoMoreOfALargeValueThanPgxDoes(t *testing.T) {
	const size = 32 << 20
	_, p := open(t, 1)
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before := heap()
	assert.Len(t, p.Text("SELECT repeat('x', $1)", size), size)
	assert.Less(t, heap()-before, int64(size*3/2))
}

func TestWhatTheManualSaysIsBeyondThePool(t *testing.T) {
	t.Run("a migration from outside leaves an argument its old type until a drain", func(t *testing.T) {
		pg, p := open(t, 1)
		p.Do("CREATE TABLE prices (price integer)")
		store := func() string {
			require.NoError(t, p.Try(t.Context(), "INSERT INTO prices VALUES ($1)", 19.99))
			return p.Text("DELETE FROM prices RETURNING price::text")
		}
		store()
		openAt(t, pg.ConnString(), p.Details, 1).Do("ALTER TABLE prices ALTER price TYPE numeric")
		assert.Equal(t, "19", store())
		require.NoError(t, p.Drain(t.Context(), func(cp.Details) bool { return true }))
		assert.Equal(t, "19.99", store())
	})
	t.Run("setseed outlasts a loan", func(t *testing.T) {
		eachScope(t, nil, func(t *testing.T, s *site) {
			nextTenantsNumber := func() string {
				s.as("a").Do("SELECT setseed(0.5)")
				return s.as("b").Text("SELECT random()")
			}
			first := nextTenantsNumber()
			assert.Equal(t, first, nextTenantsNumber())
		})
	})
}
