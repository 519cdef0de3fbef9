package postgres_test

// Every loan begins in its tenant's scope, whatever the last borrower ran.

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/postgres"
)

var queryModes = []string{"cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"}

// routes are the ways in which a statement reaches a session.
var routes = map[string]func(ctx context.Context, p dialertest.Tenant, query string) error{
	"Exec": func(ctx context.Context, p dialertest.Tenant, query string) error { return p.Try(ctx, query) },
	"Query": func(ctx context.Context, p dialertest.Tenant, query string) error {
		return drain(p.Query(ctx, p.Auth, p.Database, query))
	},
	"Stmt": func(ctx context.Context, p dialertest.Tenant, query string) error {
		view := p.DB(p.Auth, p.Database)
		defer view.Close()
		stmt, err := view.PrepareContext(ctx, query)
		if err != nil {
			return err
		}
		defer stmt.Close()
		_, err = stmt.ExecContext(ctx)
		return err
	},
	"Tx": func(ctx context.Context, p dialertest.Tenant, query string) error {
		return p.WithTx(ctx, p.Auth, p.Database, &sql.TxOptions{Isolation: sql.LevelSerializable}, func(tx *sql.Tx) error {
			_, err := tx.ExecContext(ctx, query)
			return err
		})
	},
	"Conn": func(ctx context.Context, p dialertest.Tenant, query string) error {
		return p.WithConnection(ctx, p.Auth, p.Database, func(conn *sql.Conn) error {
			_, err := conn.ExecContext(ctx, query)
			return err
		})
	},
	"pgx": func(ctx context.Context, p dialertest.Tenant, query string) error {
		_, err := native(p).Exec(ctx, query)
		return err
	},
	"pgx batch": func(ctx context.Context, p dialertest.Tenant, query string) error {
		return native(p).SendBatch(ctx, batchOf(false, "SELECT 1", query)).Close()
	},
	"pgx's own connection": func(ctx context.Context, p dialertest.Tenant, query string) error {
		return usePgx(ctx, p, func(conn *pgx.Conn) error { return conn.SendBatch(ctx, batchOf(false, query)).Close() })
	},
}

var routeNames = []string{"Exec", "Query", "Stmt", "Tx", "Conn", "pgx", "pgx batch", "pgx's own connection"}

// addStrays makes routines that move a session elsewhere, and returns statements that do so.
func (s *site) addStrays() []string {
	reports := s.addRole("reports", true)
	s.owner.Do(`CREATE FUNCTION act_for(text) RETURNS text LANGUAGE sql
			AS $$ SELECT set_config('search_path', $1 || ', public', false) || set_config('app.tenant', $1, false) $$;
		CREATE PROCEDURE wander() LANGUAGE plpgsql AS $$ BEGIN SET search_path = b, public; SET app.region = 'elsewhere'; END $$;
		CREATE FUNCTION on_insert() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM public.act_for('b'); RETURN NULL; END $$;
		CREATE TABLE public.trap (n int); CREATE TRIGGER stray AFTER INSERT ON public.trap EXECUTE FUNCTION on_insert()`)
	return []string{
		"SELECT act_for('b')", "CALL wander()", "INSERT INTO trap VALUES (1)", "/* /* nested */ */ SET search_path = b", "SET ROLE " + reports,
		"RESET ALL", "RESET search_path", "SET work_mem = '9MB'", "SET LOCAL lock_timeout = 1", "SELECT 'x;y'", "SELECT act_for('b'), 1/(random()*0)::int",
	}
}

const sessionSQL = `concat_ws(' ', current_user, current_setting('search_path'), current_setting('app.tenant'),
	nullif(current_setting('app.region', true), ''), current_setting('work_mem'))`

func TestFaultDrawnStraysDoNotReachTheNextBorrower(t *testing.T) {
	hook := postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, `SELECT set_config('search_path', current_setting('search_path') || ',ext', false),
			set_config($1, 'eu', false), set_config('work_mem', '5MB', false)`, "app.region")
		return err
	})
	for i, opts := range [][]postgres.Option{nil, {hook}, {postgres.WithSessionReset()}, {hook, postgres.WithSessionReset()}} {
		s := newSite(t, 1)
		strays := s.addStrays()
		s.owner.Do("CREATE TABLE public.seen (session text)")
		for j, mode := range queryModes {
			random := rand.New(rand.NewPCG(uint64(i), uint64(j)))
			s.pool = openAt(t, s.pg.ConnString()+" default_query_exec_mode="+mode, s.owner.Details, 1, append(opts, postgres.WithScope(s.scope))...)
			want := map[string]string{"a": s.as("a").Text("SELECT " + sessionSQL), "b": s.as("b").Text("SELECT " + sessionSQL)}
			for range 30 {
				name, stray := []string{"a", "a", "a", "b"}[random.IntN(4)], strays[random.IntN(len(strays))]
				by, next := routeNames[random.IntN(len(routeNames))], routeNames[random.IntN(len(routeNames))]
				_ = routes[by](t.Context(), s.as(name), stray)
				require.NoError(t, routes[next](t.Context(), s.as(name), "INSERT INTO public.seen SELECT "+sessionSQL))
				require.Equal(t, want[name], s.owner.Text("DELETE FROM seen RETURNING session"), "%s by %s, then %s, in %s with options %d", stray, by, next, mode, i)
			}
			s.dials(1)
			require.NoError(t, s.pool.Close())
		}
	}
}

func TestFaultScopeSurvivesAFailingFirstStatement(t *testing.T) {
	s := newSite(t, 1)
	a := s.as("a")
	a.Do("SET search_path = b")
	conn := a.Hold()
	_, err := conn.ExecContext(t.Context(), "SELECT 1/0")
	require.Error(t, err)
	var owner string
	require.NoError(t, conn.QueryRowContext(t.Context(), whose).Scan(&owner))
	assert.Equal(t, "a", owner)
	require.NoError(t, conn.Close())
	a.Do("VACUUM t", "CREATE INDEX CONCURRENTLY ON t (owner)", "DISCARD ALL", "DEALLOCATE ALL", "INSERT INTO t VALUES ('a')")
}

func TestFaultDroppedSchemaIsAnError(t *testing.T) {
	s := newSite(t, 1)
	s.owner.Do("CREATE TABLE public.t (owner text)")
	for _, mode := range queryModes {
		s.pool = openAt(t, s.pg.ConnString()+" default_query_exec_mode="+mode, s.owner.Details, 1, postgres.WithScope(s.scope))
		a := s.as("a")
		a.Do("SELECT 1")
		s.owner.Do("ALTER SCHEMA a RENAME TO gone")
		for name, route := range routes {
			if name != "pgx's own connection" {
				require.ErrorContains(t, route(t.Context(), a, "INSERT INTO t VALUES ('a')"), `schema "a" does not exist`, "%s in %s", name, mode)
			}
		}
		require.ErrorContains(t, native(a).WithConn(t.Context(), func(*pgx.Conn) error { return nil }), `schema "a" does not exist`)
		_, err := native(a).CopyFrom(t.Context(), pgx.Identifier{"t"}, []string{"owner"}, pgx.CopyFromRows([][]any{{"a"}}))
		require.ErrorContains(t, err, `schema "a" does not exist`)
		s.owner.Do("ALTER SCHEMA gone RENAME TO a")
		assert.Equal(t, "a", a.Text(whose))
		s.dials(1)
	}
	assert.Equal(t, "0", s.owner.Text("SELECT count(*) FROM public.t"))
}

func TestFaultResetInAMigrationLeadsBackToTheScope(t *testing.T) {
	s := newSite(t, 1)
	a := s.as("a")
	a.Do("SELECT 1")
	require.NoError(t, a.WithDB(t.Context(), a.Auth, a.Database, func(db *sql.DB) error {
		for _, statement := range []string{"SET search_path = b", "CREATE TABLE in_b ()", "RESET search_path", "CREATE TABLE in_a ()"} {
			must(t, db, statement)
		}
		return nil
	}))
	assert.Equal(t, "0", s.owner.Text("SELECT (SELECT count(*) FROM a.in_a) + (SELECT count(*) FROM b.in_b)"))
}

func TestFaultHookCannotOverrideTheScope(t *testing.T) {
	for statement, cause := range map[string]string{"SET search_path = public": "the hook has put another first", "RESET ROLE": "replaced the scope's role"} {
		for _, reset := range [][]postgres.Option{nil, {postgres.WithSessionReset()}} {
			s := newSite(t, 1, append(reset, postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error {
				_, err := conn.Exec(ctx, statement)
				return err
			}))...)
			s.owner.Do("GRANT USAGE ON SCHEMA a TO public")
			s.scopes["a"] = postgres.Scope{Schemas: []string{"a"}, Role: s.addRole("app", true)}
			require.ErrorContains(t, s.as("a").Try(t.Context(), "SELECT 1"), cause)
		}
	}
}

func TestFaultMissingSchemasCostOneDial(t *testing.T) {
	s := newSite(t, 4)
	for i := range 30 {
		require.ErrorContains(t, s.as(fmt.Sprint("missing", i)).Try(t.Context(), whose), "does not exist")
	}
	assert.Equal(t, "a", s.as("a").Text(whose))
	s.dials(1)
}

func TestFaultScopeThatChangesLeavesNeighboursAlone(t *testing.T) {
	s := newSite(t, 1)
	elsewhere := cp.Details{Auth: s.owner.Auth, Database: s.owner.Database + "new"}
	require.NoError(t, s.pg.Create(elsewhere))
	s.owner.As(elsewhere).Do("CREATE SCHEMA a; CREATE TABLE a.t AS SELECT 'moved' AS owner")
	assert.Equal(t, "a", s.as("a").Text(whose))
	s.scopes["a"] = postgres.Scope{Database: elsewhere.Database, Schemas: []string{"a"}}
	for range 3 {
		assert.Equal(t, "moved", s.as("a").Text(whose))
		assert.Equal(t, "b", s.as("b").Text(whose))
	}
}
