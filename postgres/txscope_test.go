package postgres_test

import (
	"context"
	"database/sql"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

type userKey struct{}

func (s *site) callScope(ctx context.Context, d cp.Details) postgres.Scope {
	scope := s.scope(d)
	if user, signedIn := ctx.Value(userKey{}).(string); signedIn {
		scope.Settings = map[string]string{"app.tenant": d.Database, "app.user": user}
	}
	return scope
}

// perTransaction gives the site a new pool, under WithTransactionScope.
func (s *site) perTransaction(connString string, limit int, opts ...postgres.Option) {
	require.NoError(s.t, s.pool.Close())
	s.pool = openAt(s.t, connString, s.owner.Details, limit, append(opts, postgres.WithTransactionScope(s.callScope))...)
}

// bothWays runs test directly, and behind a PgBouncer that has one session.
func bothWays(t *testing.T, test func(t *testing.T, s *site, connString string)) {
	for _, way := range []string{"direct", "pooled"} {
		t.Run(way, func(t *testing.T) {
			s := newSite(t, 1)
			s.owner.Do("CREATE TABLE public.t (owner text)")
			connString := s.pg.ConnString()
			if way == "pooled" {
				bouncer, err := s.pg.StartPgBouncer(s.owner.Auth, "default_pool_size=1")
				testdb.Require(t, err)
				t.Cleanup(bouncer.Stop)
				connString = bouncer.ConnString()
			}
			s.perTransaction(connString, 1)
			test(t, s, connString)
			assert.Equal(t, "0", s.owner.Text("SELECT count(*) FROM public.t"), "a statement has run outside its scope")
		})
	}
}

func TestTransactionScopeFailsClosed(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, connString string) {
		const insert = "INSERT INTO t VALUES ('a')"
		var opts []postgres.Option
		if connString == s.pg.ConnString() {
			opts = append(opts, postgres.BehindPooler()) // nothing is refused without one
		}
		s.owner.Do("CREATE PROCEDURE commits() LANGUAGE plpgsql AS $$ BEGIN COMMIT; INSERT INTO t VALUES ('a'); END $$")
		for _, mode := range queryModes {
			s.perTransaction(connString+" default_query_exec_mode="+mode, 1, opts...)
			a := s.as("a")
			for name, route := range routes {
				if name == "pgx's own connection" {
					continue
				}
				for query, advice := range map[string]string{
					"SELECT 1; COMMIT; " + insert: "only one statement", "CALL commits()": "use WithDB", "VACUUM t": "use WithDB",
				} {
					require.ErrorContains(t, route(t.Context(), a, query), advice, "%s in %s", name, mode)
				}
				require.NoError(t, route(t.Context(), a, "/* /* */ BEGIN */ "+insert), "%s in %s", name, mode)
				require.ErrorIs(t, route(t.Context(), s.as("missing"), insert), cp.ErrUnknownTenant, "%s in %s", name, mode)
			}
			require.NoError(t, native(a).SendBatch(t.Context(), batchOf(false, "BEGIN", insert, "ROLLBACK", insert)).Close())
			require.ErrorContains(t, native(a).SendBatch(t.Context(), batchOf(false, insert, "COMMIT AND CHAIN", insert)).Close(), "the scope has ended")
			require.ErrorContains(t, native(a).WithConn(t.Context(), func(*pgx.Conn) error { return nil }), "the server itself")
			_, refused := native(a).Acquire(t.Context())
			require.ErrorContains(t, refused, "the server itself")
			require.NoError(t, pgx.BeginFunc(t.Context(), native(a), func(tx pgx.Tx) error {
				assert.Nil(t, tx.Conn())
				return nil
			}))
			require.NoError(t, a.WithTx(t.Context(), a.Auth, a.Database, nil, func(tx *sql.Tx) error {
				must(t, tx, "COMMIT")
				must(t, tx, insert)
				return nil
			}))
		}
	})
}

func TestTransactionScopeLeavesNothingToTheNextTenant(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, connString string) {
		s.owner.Do("CREATE SEQUENCE public.s")
		s.scopes["x"], s.scopes["y"] = postgres.Scope{Settings: map[string]string{"app.tenant": "x"}}, postgres.Scope{}
		const left = `SELECT concat_ws(' ', current_user, current_setting('transaction_read_only'), nullif(current_setting('my.secret', true), ''),
			to_regclass('left_over'), (SELECT count(*) FROM pg_cursors WHERE name = 'c') + (SELECT count(*) FROM pg_listening_channels())
			+ (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()) + (SELECT count(*) FROM pg_prepared_statements WHERE from_sql))`
		role := s.addRole("other", true)
		for _, pair := range [][2]string{{"a", "b"}, {"x", "y"}} {
			for _, leave := range []string{
				"CREATE TEMP TABLE left_over ()", "DECLARE c CURSOR WITH HOLD FOR SELECT 1", "SELECT pg_advisory_lock(1)", "PREPARE mine AS SELECT 1",
				"SET my.secret = 'left'", "SELECT nextval('s')", "LISTEN news", "SET ROLE " + role, "SET default_transaction_read_only = on",
			} {
				require.NoError(t, routes["Conn"](t.Context(), s.as(pair[0]), leave))
				require.Error(t, s.as(pair[1]).Try(t.Context(), "SELECT lastval()"), leave)
				assert.Equal(t, s.owner.Auth.User+" off 0", s.as(pair[1]).Text(left), leave)
			}
		}
		s.as("x").Do("SELECT 1")
		assert.Empty(t, s.as("y").Text("SELECT current_setting('app.tenant')"))
		s.dials(map[bool]int{true: 3, false: 1}[connString == s.pg.ConnString()]) // one that has turned read-only is replaced, unless it is a pooler's
		assert.Zero(t, s.pool.Stats().Switches)
	})
}

func TestTransactionScopeEndsWithItsTransaction(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, connString string) {
		s.perTransaction(connString+" timezone=Asia/Tokyo", 1, postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, "SET app.region = 'eu'")
			return err
		}))
		a, other := s.as("a"), openAt(t, connString+" default_query_exec_mode=exec", s.owner.Details, 1)
		for _, user := range []string{"ann", "o'neil\\"} {
			var got string
			const query = "SELECT concat_ws(' ', current_setting('app.user'), current_setting('app.region'), current_setting('timezone'))"
			require.NoError(t, a.QueryRow(context.WithValue(t.Context(), userKey{}, user), a.Auth, a.Database, query).Scan(&got))
			assert.Equal(t, user+" eu Asia/Tokyo", got)
			assert.Equal(t, "public", other.Text("SELECT concat(current_schema(), current_setting('app.user', true), current_setting('app.region', true))"))
		}
	})
}

func TestTransactionScopeLetsATransactionBeSetUp(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, _ string) {
		a := s.as("a")
		require.NoError(t, a.WithTx(t.Context(), a.Auth, a.Database, nil, func(tx *sql.Tx) error {
			for _, statement := range []string{"SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", "SAVEPOINT one", "ROLLBACK TO one", "SET LOCAL app.tenant = 'own'"} {
				must(t, tx, statement)
			}
			var got string
			require.NoError(t, tx.QueryRow("SELECT concat_ws(' ', owner, current_setting('transaction_isolation'), current_setting('app.tenant')) FROM t").Scan(&got))
			assert.Equal(t, "a serializable own", got)
			return nil
		}))
		b := new(pgx.Batch)
		b.BeginTx(pgx.TxOptions{IsoLevel: pgx.RepeatableRead})
		b.Queue("INSERT INTO t VALUES ($1)", "a")
		results := native(a).SendBatch(t.Context(), b)
		require.NoError(t, results.Close())
		require.NoError(t, results.Tx().Commit(t.Context()))

		s.scopes["reader"] = postgres.Scope{Schemas: []string{"a"}, Settings: map[string]string{"default_transaction_read_only": "on"}}
		assert.Equal(t, "25006", sqlState(s.as("reader").Try(t.Context(), "DELETE FROM t")))
		assert.Equal(t, "2", a.Text("SELECT count(*) FROM t"))
	})
}

func TestTransactionScopeSharesNoStatementBetweenSchemas(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, connString string) {
		s.as("a").Do("CREATE TYPE mood AS ENUM ('fine')", "CREATE TABLE v (x real, m mood)")
		s.as("b").Do("CREATE TYPE mood AS ENUM ('fine')", "CREATE TABLE v (x float8, m mood)")
		for _, mode := range append([]string{""}, queryModes...) {
			if mode != "" {
				mode = " default_query_exec_mode=" + mode
			}
			s.perTransaction(connString+mode, 1)
			for _, name := range []string{"a", "b", "a", "b"} {
				db := native(s.as(name))
				_, err := db.Exec(t.Context(), "INSERT INTO v VALUES ($1, $2)", 0.123456789, "fine")
				require.NoError(t, err, mode)
				b := new(pgx.Batch)
				b.Queue("INSERT INTO v VALUES ($1, $2)", 0.123456789, "fine")
				require.NoError(t, db.SendBatch(t.Context(), b).Close(), mode)
				_, err = db.CopyFrom(t.Context(), pgx.Identifier{"v"}, []string{"x"}, pgx.CopyFromRows([][]any{{0.123456789}}))
				require.NoError(t, err, mode)
			}
		}
		assert.Equal(t, "36", s.owner.Text("SELECT count(*) FROM b.v WHERE x = 0.123456789"))
	})
}

func TestTransactionScopeKeepsNoPlanWithASettingInIt(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, _ string) {
		s.owner.Do(`CREATE FUNCTION tenant() RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN current_setting(''app.tenant''); END';
			CREATE TABLE mixed AS SELECT unnest('{x,y}'::text[]) AS owner; CREATE POLICY own ON mixed USING (owner = tenant());
			ALTER TABLE mixed ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`)
		for _, name := range []string{"x", "y", "x"} {
			s.scopes[name] = postgres.Scope{Settings: map[string]string{"app.tenant": name}}
			for range 7 {
				assert.Equal(t, name, s.as(name).Text("SELECT owner FROM mixed"))
			}
		}
	})
}

func TestMigrationUnderTransactionScope(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, connString string) {
		a := s.as("a")
		err := a.WithDB(t.Context(), a.Auth, a.Database, func(db *sql.DB) error {
			if _, err := db.Exec("INSERT INTO t VALUES ('a'); COMMIT; INSERT INTO t VALUES ('a')"); err != nil {
				return err
			}
			_, err := db.Exec("CREATE INDEX CONCURRENTLY ON t (owner)")
			return err
		})
		if connString != s.pg.ConnString() {
			require.ErrorContains(t, err, "connect to the server itself")
			return
		}
		require.NoError(t, err)
		assert.Equal(t, "3", a.Text("SELECT count(*) FROM t"))
	})
}

func TestStormOfTimeoutsUnderTransactionScope(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, connString string) {
		s.perTransaction(connString, 3)
		var callers sync.WaitGroup
		for caller := range 6 {
			callers.Go(func() {
				for i := range 60 {
					name, owner := []string{"a", "b"}[(caller+i/2)%2], ""
					row := s.pool.QueryRow(within(t, soon/100*time.Duration(1+i%30)), s.owner.Auth, name, "SELECT owner FROM t, pg_sleep(0.002)")
					if row.Scan(&owner) == nil {
						assert.Equal(t, name, owner)
					}
				}
			})
		}
		callers.Wait()
		dialertest.Eventually(t, "it serves again", func() bool { return s.as("b").Try(t.Context(), whose) == nil })
	})
}

func TestScopedCallIsOneRoundTrip(t *testing.T) {
	s := newSite(t, 1)
	s.scopes["x"], s.scopes["y"] = postgres.Scope{Settings: map[string]string{"app.tenant": "x"}}, postgres.Scope{Settings: map[string]string{"app.tenant": "y"}}
	var writes atomic.Int64
	count := countWrites(&writes)
	for _, c := range []struct {
		scope   postgres.Option
		tenants []string
	}{
		{postgres.WithScope(s.scope), []string{"a", "a"}},
		{postgres.WithTransactionScope(s.callScope), []string{"a", "b"}},
		{postgres.WithTransactionScope(s.callScope), []string{"x", "y"}},
	} {
		s.pool = openAt(t, s.pg.ConnString(), s.owner.Details, 1, count, c.scope, postgres.RequireRowSecurity())
		for i := range 10 {
			writes.Store(0)
			name := c.tenants[i%2]
			assert.Equal(t, fmt.Sprint(name, i), s.as(name).Text("SELECT current_setting('app.tenant') || $1::int", i))
			assert.True(t, i < 2 || writes.Load() == 1, "%d writes for %v", writes.Load(), c.tenants)
		}
	}
}

func countWrites(writes *atomic.Int64) postgres.Option {
	return postgres.WithBeforeConnect(func(_ context.Context, _ cp.Details, config *pgx.ConnConfig) error {
		config.AfterNetConnect = func(_ context.Context, _ *pgconn.Config, conn net.Conn) (net.Conn, error) {
			return counted{conn, writes}, nil
		}
		return nil
	})
}

type counted struct {
	net.Conn
	writes *atomic.Int64
}

func (c counted) Write(p []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(p)
}

func TestScopesCannotBeCombined(t *testing.T) {
	perCall := postgres.WithTransactionScope(new(site).callScope)
	for _, other := range []postgres.Option{postgres.WithScope(new(site).scope), postgres.WithSessionReset()} {
		_, err := postgres.NewDialer("", perCall, other)
		require.ErrorContains(t, err, "cannot be combined")
	}
}

// pgx prepares such a statement in one round trip, and runs it in the next.
func TestAnUnnamedStatementRunsOrFails(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, _ string) {
		_, err := native(s.as("a")).Exec(t.Context(), "INSERT INTO t SELECT 'a'", pgx.QueryExecModeDescribeExec)
		require.NoError(t, err)
		var owner string
		err = native(s.as("a")).QueryRow(t.Context(), whose, pgx.QueryExecModeDescribeExec).Scan(&owner)
		if err != nil {
			require.ErrorContains(t, err, "another query mode")
		} else {
			assert.Equal(t, "a", owner)
		}
	})
}

func TestALoanThatSendsNothingDoesNotPassOnTheLastSchemasStatements(t *testing.T) {
	s := newSite(t, 1)
	s.scopes["rows"] = postgres.Scope{}
	s.perTransaction(s.pg.ConnString(), 1)
	s.as("a").Do("DO 'BEGIN EXECUTE ''PREPARE mine AS SELECT 1''; END'")
	require.NoError(t, s.as("rows").Hold().Close())
	assert.Equal(t, "0", s.as("rows").Text("SELECT count(*) FROM pg_prepared_statements WHERE from_sql"))
}

func TestASessionWithAnotherAuthorizationIsReplaced(t *testing.T) {
	eachScope(t, nil, func(t *testing.T, s *site) {
		other := s.addRole("other", true)
		must(t, s.pg.Admin, "ALTER ROLE "+s.owner.Auth.User+" SUPERUSER")
		s.scopes["rows"] = postgres.Scope{}
		s.as("rows").Do("SET SESSION AUTHORIZATION " + other)
		assert.Equal(t, s.owner.Auth.User, s.as("rows").Text("SELECT session_user"))
	})
}

func TestNotificationsDoNotPileUpUnderTransactionScope(t *testing.T) {
	var own *pgx.Conn
	s := newSite(t, 1)
	s.perTransaction(s.pg.ConnString(), 1, postgres.WithAfterConnect(func(_ context.Context, _ cp.Details, conn *pgx.Conn) error {
		own = conn
		return nil
	}))
	conn := s.as("a").Hold()
	must(t, conn, "LISTEN news")
	must(t, conn, "NOTIFY news")
	require.NoError(t, conn.Close())
	s.as("b").Do("SELECT 1")
	left, _ := own.WaitForNotification(within(t, 0))
	assert.Nil(t, left)
}

func TestAMigrationsSettingsCannotChangeItsLogin(t *testing.T) {
	s := newSite(t, 1)
	s.scopes["odd"] = postgres.Scope{Settings: map[string]string{"user": "nobody"}}
	require.ErrorContains(t, s.pool.WithDB(t.Context(), s.owner.Auth, "odd", (*sql.DB).Ping), "unrecognized configuration parameter")
}
