package postgres_test

// A tenant gets what plain pgx gives on a connection of its own. plain_random_test.go draws
// the ordinary calls, and this file has what needs a special setup.

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

func hookThatRuns(statements ...string) postgres.Option {
	return postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error {
		for _, statement := range statements {
			if _, err := conn.Exec(ctx, statement); err != nil {
				return err
			}
		}
		return nil
	})
}

func (s *site) addRowTenants(names ...string) {
	for _, name := range names {
		s.scopes[name] = postgres.Scope{Settings: map[string]string{"app.tenant": name}}
	}
}

func (s *site) startPgBouncer(settings ...string) string {
	bouncer, err := s.pg.StartPgBouncer(s.owner.Auth, settings...)
	testdb.Require(s.t, err)
	s.t.Cleanup(bouncer.Stop)
	return bouncer.ConnString()
}

func TestAnImmutableFunctionThatAMigrationAddsIsNoticed(t *testing.T) {
	const migration = `CREATE FUNCTION tenant() RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN current_setting(''app.tenant''); END';
		ALTER POLICY own ON mixed USING (owner = tenant())`
	for name, migrate := range map[string]func(*site){
		"at once after WithDB": func(s *site) {
			require.NoError(t, s.pool.WithDB(t.Context(), s.owner.Auth, "x", func(db *sql.DB) error {
				_, err := db.Exec(migration)
				return err
			}))
		},
		"within a second otherwise": func(s *site) {
			s.owner.Do(migration)
			for range 10 { // the server's time cannot be faked
				s.as("x").Do("SELECT owner FROM mixed, pg_sleep(0.1)")
			}
		},
	} {
		s := newSite(t, 1)
		s.perTransaction(s.pg.ConnString(), 2)
		s.addRowTenants("x", "y")
		s.owner.Do(`CREATE TABLE mixed AS SELECT unnest('{x,y}'::text[]) AS owner; CREATE POLICY own ON mixed USING (owner = current_setting('app.tenant'));
			ALTER TABLE mixed ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`)
		read := func() {
			for range 10 {
				require.Equal(t, "x y", s.as("x").Text("SELECT owner FROM mixed")+" "+s.as("y").Text("SELECT owner FROM mixed"), name)
			}
		}
		read()
		migrate(s)
		read()
	}
}

func TestRolesShareNoStatement(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, _ string) {
		rich, poor := s.addRole("rich", true), s.addRole("poor", true)
		s.scopes["rich"], s.scopes["poor"] = postgres.Scope{Role: rich}, postgres.Scope{Role: poor}
		s.owner.Do(fmt.Sprintf(`CREATE SCHEMA %[1]s AUTHORIZATION %[1]s; CREATE SCHEMA %[2]s AUTHORIZATION %[2]s;
			CREATE FUNCTION %[1]s.payroll() RETURNS int LANGUAGE sql AS 'SELECT 7'`, rich, poor))
		s.as("rich").Do("CREATE TABLE v (x real)")
		s.as("poor").Do("CREATE TABLE v (x float8)")
		for _, name := range []string{"rich", "poor"} {
			require.NoError(t, s.as(name).Try(t.Context(), "INSERT INTO v VALUES ($1)", 0.123456789))
		}
		assert.Equal(t, "0.123456789", s.as("poor").Text("SELECT x::text FROM v"))
		payroll := "SELECT " + rich + ".payroll()"
		assert.Equal(t, "7", s.as("rich").Text(payroll))
		assert.Equal(t, "42501", sqlState(native(s.as("poor")).QueryRow(t.Context(), payroll).Scan(nil)))
	})
}

func TestTheHooksWorkStays(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, connString string) {
		lowly, other := s.addRole("lowly", true), s.addRole("other", true)
		must(t, s.pg.Admin, "ALTER ROLE "+s.owner.Auth.User+" SUPERUSER")
		s.owner.Do(`CREATE FUNCTION inner_one() RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.region', 'eu', false) $$;
			CREATE FUNCTION set_up() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN inner_one(); END'`)
		s.scopes["lowly"], s.scopes["rows"] = postgres.Scope{Role: lowly}, postgres.Scope{}

		s.perTransaction(connString, 1, postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error {
			if _, err := conn.Exec(ctx, "SELECT set_up(); SET log_min_duration_statement = 77777"); err != nil {
				return err
			}
			_, err := conn.Prepare(ctx, "named", "SELECT concat_ws(' ', current_setting('app.region'), current_setting('log_min_duration_statement'))")
			return err
		}))
		for _, name := range []string{"a", "lowly", "b", "a"} {
			assert.Equal(t, "eu 77777ms", s.as(name).Text("named"))
			require.NoError(t, native(s.as(name)).SendBatch(t.Context(), batchOf(false, "named")).Close())
		}

		s.perTransaction(connString, 1, hookThatRuns("SET SESSION AUTHORIZATION "+other))
		for range 2 {
			assert.Equal(t, other+other, s.as("rows").Text("SELECT session_user || current_user"))
			require.NoError(t, pgx.BeginFunc(t.Context(), native(s.as("rows")), func(tx pgx.Tx) error {
				return tx.QueryRow(t.Context(), "SELECT WHERE session_user = $1", other).Scan()
			}))
		}
	})
}

func TestAWriteThatPassesTheWireByIsRefused(t *testing.T) {
	var own *pgconn.PgConn
	keep := postgres.WithAfterConnect(func(_ context.Context, _ cp.Details, conn *pgx.Conn) error {
		own = conn.PgConn()
		return nil
	})
	eachScope(t, []postgres.Option{keep}, func(t *testing.T, s *site) {
		s.owner.Do("CREATE TABLE public.t (owner text)")
		conn := s.as("a").Hold()
		stmt, err := conn.PrepareContext(t.Context(), "SELECT 1") // which leaves the scope waiting to be sent with a statement
		require.NoError(t, err)
		b := new(pgconn.Batch)
		b.ExecParams("INSERT INTO t VALUES ('a')", nil, nil, nil, nil)
		require.ErrorContains(t, own.ExecBatch(t.Context(), b).Close(), "past the pool")
		_, _ = stmt.Close(), conn.Close()
		assert.Equal(t, "a 0", s.as("a").Text("SELECT string_agg(owner, '') || ' ' || (SELECT count(*) FROM public.t) FROM t"))
	})
}

func TestWithoutAPoolerNothingIsRefused(t *testing.T) {
	s := newSite(t, 1)
	s.owner.Do("CREATE PROCEDURE commits() LANGUAGE plpgsql AS $$ BEGIN COMMIT; INSERT INTO t VALUES ('a'); END $$")
	s.scopes["strict"] = postgres.Scope{Settings: map[string]string{"default_transaction_isolation": "serializable"}}
	for _, mode := range queryModes {
		s.perTransaction(s.pg.ConnString()+modeParam(mode), 1)
		s.as("b").Do("SELECT 1")
		a := s.as("a")
		a.Do("TRUNCATE t", "SELECT 1; COMMIT; INSERT INTO t VALUES ('a')", "CALL commits()", "VACUUM t")
		require.NoError(t, routes["pgx's own connection"](t.Context(), a, "INSERT INTO t VALUES ('a')"))
		assert.Equal(t, "3", a.Text("SELECT count(*) FROM t"))
		assert.Equal(t, "serializable", s.as("strict").Text("SHOW transaction_isolation"))
	}
}

func TestResetLeadsBackToTheScope(t *testing.T) {
	eachScope(t, nil, func(t *testing.T, s *site) {
		conn := s.as("a").Hold()
		for _, reset := range []string{"RESET ALL", "DISCARD ALL", "RESET search_path"} {
			var got string
			must(t, conn, reset)
			require.NoError(t, conn.QueryRowContext(t.Context(), "SELECT owner || current_setting('app.tenant') FROM t").Scan(&got))
			assert.Equal(t, "aa", got, reset)
		}
	})
}

func TestAPoolerThatGoesUnnoticedGivesNoWrongRow(t *testing.T) {
	eachScope(t, nil, func(t *testing.T, s *site) {
		conn := s.as("a").Hold()
		// To the pool, this is as if the pooler had handed it a session that another client has used.
		must(t, conn, "SELECT set_config('search_path', 'b', false), set_config('connectionpool.loan', 'another', false)")
		require.ErrorContains(t, conn.QueryRowContext(t.Context(), whose).Scan(new(string)), "BehindPooler")
		_ = conn.Close()
		assert.Equal(t, "a", s.as("a").Text(whose))
	})
}

func TestBehindPoolerRefusesASessionsScope(t *testing.T) {
	require.ErrorContains(t, newSite(t, 1, postgres.BehindPooler()).as("a").Try(t.Context(), whose), "pooler")
}

func TestAPoolersOwnSettingsStay(t *testing.T) {
	s := newSite(t, 1)
	s.scopes["rows"] = postgres.Scope{}
	readOnly := s.startPgBouncer("default_pool_size=1", "connect_query='SET default_transaction_read_only = on'")
	s.perTransaction(readOnly, 1)
	for range 2 {
		assert.Equal(t, "25006", sqlState(s.as("a").Try(t.Context(), "DELETE FROM t")))
		assert.Equal(t, "25006", sqlState(openAt(t, readOnly, s.owner.Details, 1).Try(t.Context(), "DELETE FROM a.t")), "its other clients")
		s.as("a").Do("SET work_mem = '9MB'")
		s.as("a").Redial()
		assert.Equal(t, "4MB", s.as("rows").Text("SHOW work_mem"), "what a borrower has left is not the pooler's")
	}

	lax := s.startPgBouncer("default_pool_size=1", "ignore_startup_parameters=options")
	s.perTransaction(lax+" options='-c default_transaction_read_only=on'", 1)
	assert.Equal(t, "25006", sqlState(s.as("a").Try(t.Context(), "DELETE FROM t")))
	openAt(t, lax, s.owner.Details, 1).Do("DELETE FROM a.t")
	for _, route := range []string{"Exec", "Tx"} {
		require.NoError(t, routes[route](t.Context(), s.as("a"), "SET work_mem = '9MB'"))
		s.as("a").Redial()
		assert.Equal(t, "4MB", s.as("rows").Text("SHOW work_mem"), route)
	}
}

func TestATransactionsScopeIsTextBehindAPooler(t *testing.T) {
	s := newSite(t, 1)
	s.perTransaction(s.startPgBouncer(), 1)
	for _, name := range []string{`o'neil "jr"\`, "x, public", "Größe-данные 😀", "'; RESET ALL; --"} {
		s.addSchema(name)
		require.NoError(t, pgx.BeginFunc(t.Context(), native(s.as(name)), func(tx pgx.Tx) error {
			return tx.QueryRow(t.Context(), "SELECT FROM t WHERE owner = $1 AND current_setting('app.tenant') = $1", name).Scan()
		}))
	}
}

func TestAConstraintSettingIsRepeatedOrRefused(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, connString string) {
		const set = "SET session_replication_role = replica"
		must(t, s.pg.Admin, "ALTER ROLE "+s.owner.Auth.User+" SUPERUSER")
		_, err := s.as("missing").View().Exec(set)
		require.ErrorIs(t, err, cp.ErrUnknownTenant)
		view := s.as("a").View()
		if _, err = view.Exec(set); connString != s.pg.ConnString() {
			require.ErrorContains(t, err, "would not last")
			return
		}
		require.NoError(t, err)
		var got string
		require.NoError(t, view.QueryRow("SHOW session_replication_role").Scan(&got))
		assert.Equal(t, "replica", got)
	})
}

func TestOneBorrowerCannotFailTheNext(t *testing.T) {
	eachScope(t, nil, func(t *testing.T, s *site) {
		for _, harm := range []string{
			"SET client_encoding = 'LATIN1'", "SET standard_conforming_strings = off", "DEALLOCATE ALL", "DO 'BEGIN EXECUTE ''DEALLOCATE ALL''; END'",
		} {
			for _, next := range []string{"a", "b"} {
				for _, mode := range []pgx.QueryExecMode{pgx.QueryExecModeSimpleProtocol, pgx.QueryExecModeCacheStatement} {
					var got string
					s.as("a").Text(whose)
					require.NoError(t, routes["Tx"](t.Context(), s.as("a"), harm))
					require.NoError(t, native(s.as(next)).QueryRow(t.Context(), "SELECT owner || $1 FROM t", mode, "é").Scan(&got), harm)
					assert.Equal(t, next+"é", got, harm)
				}
			}
		}
	})
}

func TestALoanIsClearedForTheSameTenantToo(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, _ string) {
		a := s.as("a")
		a.Do("CREATE TEMP TABLE t AS SELECT 'left' AS owner", "SET my.secret = 'left'")
		assert.Equal(t, "a", a.Text("SELECT concat(owner, current_setting('my.secret', true)) FROM t"))
	})
}

func TestAnErrorCostsNoRequestThatCouldBeCutShort(t *testing.T) {
	var writes atomic.Int64
	_, p := open(t, 1, countWrites(&writes))
	require.Error(t, p.Try(t.Context(), "SELECT nonsense"))
	writes.Store(0)
	p.Do("SELECT 1")
	assert.EqualValues(t, 1, writes.Load())
}

func TestCopyIgnoresAStatementWhoseTableIsGone(t *testing.T) {
	_, p := open(t, 1)
	p.Do("CREATE TABLE gone (); CREATE TABLE kept (n int)")
	require.NoError(t, usePgx(t.Context(), p, func(conn *pgx.Conn) error {
		_, err := conn.Prepare(t.Context(), "named", "TABLE gone")
		return err
	}))
	p.Do("DROP TABLE gone")
	require.NoError(t, pgx.BeginFunc(t.Context(), native(p), func(tx pgx.Tx) error {
		_, err := tx.CopyFrom(t.Context(), pgx.Identifier{"kept"}, []string{"n"}, pgx.CopyFromRows([][]any{{1}}))
		assert.NotNil(t, tx.Conn())
		return err
	}))
	assert.Equal(t, "1", p.Text("SELECT count(*) FROM kept"))
}

func TestRevokedCatalogsCostOnlyTime(t *testing.T) {
	for _, revoked := range []string{"SELECT ON pg_proc", "SELECT ON pg_prepared_statements", "EXECUTE ON FUNCTION pg_advisory_unlock_all"} {
		s := newSite(t, 1)
		s.addRowTenants("x")
		must(t, s.pg.Admin, "ALTER ROLE "+s.owner.Auth.User+" SUPERUSER")
		s.owner.Do("REVOKE "+revoked+" FROM public", "ALTER ROLE "+s.owner.Auth.User+" NOSUPERUSER")
		hook := hookThatRuns("SET work_mem = '5MB'")
		for _, opts := range [][]postgres.Option{
			{hook, postgres.WithTransactionScope(s.callScope)}, {hook, postgres.WithScope(s.scope), postgres.WithSessionReset()},
		} {
			s.pool = openAt(t, s.pg.ConnString(), s.owner.Details, 1, opts...)
			for _, name := range []string{"a", "x", "b", "b"} {
				require.Error(t, s.as(name).Try(t.Context(), "SELECT pg_advisory_lock(1), nonsense"))
				s.as(name).Do("SELECT pg_advisory_lock(1)")
				assert.Equal(t, name+"5MB0", s.as(name).Text(`SELECT current_setting('app.tenant') || current_setting('work_mem') ||
					(SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())`), revoked)
			}
			s.dials(1)
			require.NoError(t, s.pool.Close())
		}
	}
}

func TestAStandbyWhoseDefaultIsSerializable(t *testing.T) {
	primary := testdb.Own(t, testdb.StartPostgres)
	s := &site{t: t, pg: primary, owner: openAt(t, primary.ConnString(), primary.Tenant(t), 1)}
	s.addSchema("a")
	s.owner.Do("ALTER DATABASE " + s.owner.Database + " SET default_transaction_isolation = serializable")
	standby, err := primary.StartReplica()
	testdb.Require(t, err)
	defer standby.Stop()
	for _, scope := range []postgres.Option{postgres.WithScope(s.scope), postgres.WithTransactionScope(s.callScope)} {
		p := openAt(t, standby.ConnString(), cp.Details{Auth: s.owner.Auth, Database: "a"}, 1, scope)
		require.NoError(t, pgx.BeginTxFunc(t.Context(), native(p), pgx.TxOptions{IsoLevel: pgx.RepeatableRead}, func(tx pgx.Tx) error {
			return tx.QueryRow(t.Context(), whose).Scan(nil)
		}))
	}
}

func TestBehindPgBouncerTheModeIsOneThatWorks(t *testing.T) {
	s := newSite(t, 1)
	connString := s.startPgBouncer("default_pool_size=2", "server_round_robin=1")
	p := openAt(t, connString, s.owner.Details, 4)
	tx, err := native(p).Begin(t.Context()) // so that the pooler opens a second session
	require.NoError(t, err)
	p.Do("SELECT 1")
	require.NoError(t, tx.Rollback(t.Context()))
	for i := range 8 {
		assert.Equal(t, fmt.Sprint(i), p.Text("SELECT $1::int", i))
		require.NoError(t, routes["Stmt"](t.Context(), p, "SELECT 1"))
	}
	require.NoError(t, usePgx(t.Context(), openAt(t, connString+modeParam("exec"), s.owner.Details, 1), func(conn *pgx.Conn) error {
		assert.Equal(t, pgx.QueryExecModeExec, conn.Config().DefaultQueryExecMode, "unless the user has chosen one")
		return nil
	}))
}

// deafAfterLogin is a socket whose server answers no query.
type deafAfterLogin struct {
	net.Conn
	closed chan struct{}
	once   sync.Once
}

func (d *deafAfterLogin) Write(p []byte) (int, error) {
	if p[0] == 'Q' {
		return len(p), nil
	}
	return d.Conn.Write(p)
}

func (d *deafAfterLogin) Close() error {
	d.once.Do(func() { close(d.closed) })
	return d.Conn.Close()
}

func TestAHostThatStallsAfterTheLoginDoesNotCostTheNextItsSession(t *testing.T) {
	pg, owner := open(t, 1)
	var first atomic.Pointer[deafAfterLogin]
	stall := postgres.WithBeforeConnect(func(_ context.Context, _ cp.Details, config *pgx.ConnConfig) error {
		config.ConnectTimeout = 300 * time.Millisecond
		config.Fallbacks = []*pgconn.FallbackConfig{{Host: config.Host, Port: config.Port + 1}} // which is dialed at the same port
		dial := config.DialFunc
		config.DialFunc = func(ctx context.Context, network, _ string) (net.Conn, error) {
			conn, err := dial(ctx, network, pg.Addr())
			if deaf := (&deafAfterLogin{Conn: conn, closed: make(chan struct{})}); err == nil && first.CompareAndSwap(nil, deaf) {
				return deaf, nil
			}
			return conn, err
		}
		return nil
	})
	p := openAt(t, pg.ConnString()+" target_session_attrs=read-write", owner.Details, 1, stall)
	conn := p.Hold()
	<-first.Load().closed
	must(t, conn, "SELECT pg_sleep(0.1)")
}

func TestARestoredTypeOfTheHooksCostsOneError(t *testing.T) {
	const restore = "DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s; CREATE TYPE s.pair AS (a int, b int); CREATE TABLE s.t AS SELECT row(1, 2)::s.pair AS p"
	pg, owner := open(t, 1)
	owner.Do(restore)
	p := openAt(t, pg.ConnString(), owner.Details, 1, postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error {
		pair, err := conn.LoadType(ctx, "s.pair")
		if err == nil {
			conn.TypeMap().RegisterType(pair)
		}
		return err
	}))
	type pair struct{ A, B int }
	for _, query := range []string{"SELECT p FROM s.t", "SELECT p FROM s.t", "SELECT p AS unseen FROM s.t"} {
		failed := 0
		for range 4 {
			if native(p).QueryRow(t.Context(), query).Scan(new(pair)) != nil {
				failed++
			}
		}
		assert.LessOrEqual(t, failed, 1, query)
		owner.Do(restore)
	}
}

func TestATenantWithNeitherRoleNorSchemaIsUnknown(t *testing.T) {
	eachScope(t, nil, func(t *testing.T, s *site) {
		s.scopes["gone"] = postgres.Scope{Role: "gone", Schemas: []string{"gone"}}
		require.ErrorIs(t, s.as("gone").Try(t.Context(), whose), cp.ErrUnknownTenant)
		require.ErrorIs(t, s.pool.WithDB(t.Context(), s.owner.Auth, "gone", (*sql.DB).Ping), cp.ErrUnknownTenant)
	})
}

func TestASlowDialNamesDialTimeout(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer silent.Close()
	dialer := dialerFor(t, testdb.PostgresConnString(silent.Addr().(*net.TCPAddr).Port)+" connect_timeout=30")
	p := dialertest.OpenWith(t, cp.Details{Auth: cp.Auth{User: "ann"}, Database: "shop"}, cp.Config{MaxConnections: 1, DialTimeout: soon}, dialer)
	require.ErrorContains(t, p.Try(t.Context(), "SELECT 1"), "DialTimeout")
}

func TestASessionsStatementsAreBounded(t *testing.T) {
	s := newSite(t, 1)
	s.perTransaction(s.pg.ConnString()+" statement_cache_capacity=100", 1)
	for i := range 300 {
		name := fmt.Sprint("s", i%10)
		s.scopes[name] = postgres.Scope{Schemas: []string{"a", name}}
		s.as(name).Text(fmt.Sprint("SELECT ", i))
	}
	assert.Equal(t, "true", s.as("a").Text("SELECT count(*) BETWEEN 100 AND 120 FROM pg_prepared_statements"))
}

func TestWhatARoutineHasPreparedIsGoneForTheNextLoan(t *testing.T) {
	s := newSite(t, 1)
	s.perTransaction(s.pg.ConnString(), 1)
	s.as("a").Do("SELECT 1", "DO 'BEGIN EXECUTE ''PREPARE mine AS SELECT 1''; END'")
	assert.Equal(t, "26000", sqlState(s.as("b").Try(t.Context(), "EXECUTE mine")))
}

func TestANotificationOnItsWayDoesNotReachTheNextLoan(t *testing.T) {
	s := newSite(t, 1)
	s.perTransaction(s.pg.ConnString(), 1)
	s.as("a").Do("LISTEN news")
	conn := s.as("b").Hold() // which has sent nothing yet, so the session still listens
	s.owner.Do("NOTIFY news")
	require.NoError(t, conn.Raw(func(c any) error {
		n, _ := c.(interface{ Unwrap() driver.Conn }).Unwrap().(*stdlib.Conn).Conn().WaitForNotification(within(t, soon))
		assert.Nil(t, n)
		return nil
	}))
}

func TestASettingThatChangesWhatATextMeansKeepsStatementsApart(t *testing.T) {
	s := newSite(t, 1)
	s.perTransaction(s.pg.ConnString(), 1)
	for style, want := range map[string]string{"ISO, MDY": "1", "ISO, DMY": "2"} {
		s.scopes[style] = postgres.Scope{Settings: map[string]string{"DateStyle": style}}
		assert.Equal(t, want, s.as(style).Text("SELECT date_part('month', '01/02/2026'::date)::text"))
	}
}

func TestAHooksRoleMakesTheSettingsThatTheLoginMayNot(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, connString string) {
		mighty := s.addRole("mighty", true)
		must(t, s.pg.Admin, "ALTER ROLE "+mighty+" SUPERUSER")
		s.perTransaction(connString, 1, hookThatRuns("SET ROLE "+mighty, "SET log_min_duration_statement = 77777"))
		assert.Equal(t, "77777ms", s.as("a").Text("SHOW log_min_duration_statement"))
	})
}

func TestANewSessionTrustsNoOlderDescription(t *testing.T) {
	s := newSite(t, 1)
	s.perTransaction(s.pg.ConnString(), 1)
	a := s.as("a")
	for _, migration := range []string{"CREATE TABLE v (x real)", "ALTER TABLE v ALTER x TYPE float8"} {
		a.Do(migration, "DELETE FROM v")
		a.Redial()
		require.NoError(t, a.Try(t.Context(), "INSERT INTO v VALUES ($1)", 0.123456789))
	}
	assert.Equal(t, "0.123456789", a.Text("SELECT x::text FROM v"))
}

// Tenants of one table share their statements, but not while one has changed what a text means.
func TestABorrowersChangesDoNotReachTheStatementsOfOthers(t *testing.T) {
	const insert, read = "INSERT INTO v (x) VALUES ($1)", "SELECT * FROM v"
	bothWays(t, func(t *testing.T, s *site, connString string) {
		s.addRowTenants("x", "y")
		s.owner.Do("CREATE TABLE a.v (x real); CREATE TABLE public.v (x float8)",
			"CREATE PROCEDURE shadow() LANGUAGE sql AS 'CREATE TEMP TABLE v (x real)'")
		use := func(tenant, change string) (value float64) {
			require.NoError(t, pgx.BeginFunc(t.Context(), native(s.as(tenant)), func(tx pgx.Tx) error {
				_, changeErr := tx.Exec(t.Context(), change)
				_, insertErr := tx.Exec(t.Context(), insert, 0.123456789)
				return errors.Join(changeErr, insertErr, tx.QueryRow(t.Context(), read).Scan(&value))
			}), change)
			s.owner.Do("TRUNCATE a.v, public.v")
			return value
		}
		for _, change := range []string{
			"CREATE TEMP TABLE v (x real)", "CREATE TEMP TABLE v AS SELECT 1::real AS x LIMIT 0", "SELECT 1::real AS x INTO TEMP v LIMIT 0",
			"SET LOCAL search_path = a", "SELECT set_config('search_path', 'a', true)", "DO 'BEGIN SET LOCAL search_path = a; END'", "CALL shadow()",
		} {
			for _, order := range [][]string{{"x", "y", "x"}, {"y", "x", "y"}} {
				s.perTransaction(connString, 1)
				for _, tenant := range order {
					if tenant == "x" {
						assert.InDelta(t, float32(0.123456789), use("x", change), 0, change)
					} else {
						assert.InDelta(t, 0.123456789, use("y", "SELECT 1"), 0, change)
						assert.InDelta(t, 0.123456789, use("y", "SET LOCAL work_mem = '9MB'"), 0, change)
					}
				}
			}
		}
	})
}

func TestARoleThatABorrowerHasSetPreparesNothingForOthers(t *testing.T) {
	s := newSite(t, 1)
	rich, poor := s.addRole("rich", true), s.addRole("poor", true)
	for _, name := range []string{"x", "y"} {
		s.scopes[name] = postgres.Scope{Role: poor, Settings: map[string]string{"app.tenant": name}}
	}
	s.owner.Do(fmt.Sprintf("CREATE SCHEMA secret AUTHORIZATION %s; CREATE FUNCTION secret.payroll() RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN 7; END'", rich))
	s.perTransaction(s.pg.ConnString(), 1)
	const payroll = "SELECT secret.payroll()"
	require.NoError(t, usePgx(t.Context(), s.as("x"), func(conn *pgx.Conn) error {
		_, err := conn.Exec(t.Context(), "SELECT set_config('role', $1, false)", rich)
		return errors.Join(err, conn.QueryRow(t.Context(), payroll).Scan(nil))
	}))
	assert.Equal(t, "42501", sqlState(native(s.as("y")).QueryRow(t.Context(), payroll).Scan(nil)))
}
