package postgres_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/pooltest"
	"github.com/connectionpool/connectionpool/postgres"
)

// A site is one database that tenants share. Unless scopes says otherwise, each
// has the schema of its name, and that name as app.tenant.
type site struct {
	t      *testing.T
	pg     *testdb.Postgres
	owner  dialertest.Tenant // on a pool of its own, with no scope
	pool   dialertest.Tenant
	scopes map[string]postgres.Scope
}

func newSite(t *testing.T, limit int, opts ...postgres.Option) *site {
	s := &site{t: t, scopes: make(map[string]postgres.Scope)}
	s.pg, s.owner = open(t, 1)
	s.pool = openAt(t, s.pg.ConnString(), s.owner.Details, limit, append(opts, postgres.WithScope(s.scope))...)
	for _, name := range []string{"a", "b"} {
		s.addSchema(name)
	}
	return s
}

func (s *site) scope(d cp.Details) postgres.Scope {
	scope, special := s.scopes[d.Database]
	if !special {
		scope = postgres.Scope{Schemas: []string{d.Database, "public"}, Settings: map[string]string{"app.tenant": d.Database}}
	}
	if scope.Database == "" {
		scope.Database = s.owner.Database
	}
	return scope
}

func (s *site) addSchema(name string) {
	schema := pgx.Identifier{name}.Sanitize()
	s.owner.Do("CREATE SCHEMA "+schema, "CREATE TABLE "+schema+".t (owner text)")
	require.NoError(s.t, s.owner.Try(s.t.Context(), "INSERT INTO "+schema+".t VALUES ($1)", name))
}

func (s *site) addRole(suffix string, granted bool) string {
	role := s.owner.Auth.User + suffix
	must(s.t, s.pg.Admin, "CREATE ROLE "+pgx.Identifier{role}.Sanitize())
	if granted {
		must(s.t, s.pg.Admin, "GRANT "+pgx.Identifier{role}.Sanitize()+" TO "+s.owner.Auth.User)
	}
	return role
}

func (s *site) as(name string) dialertest.Tenant {
	return s.pool.As(cp.Details{Auth: s.owner.Auth, Database: name})
}
func (s *site) dials(want int) { assert.EqualValues(s.t, want, s.pool.Stats().Dials) }

const whose = "SELECT owner FROM t"

func TestScopedTenantsShareSessionsAndNothingElse(t *testing.T) {
	s := newSite(t, 4)
	names := []string{"a", "b", "Mixed Case", `o'neil "jr"`, "x,public", "Größe-данные", strings.Repeat("n", 63), "public; --"}
	for _, name := range names[2:] {
		s.addSchema(name)
	}
	var callers sync.WaitGroup
	for caller := range 16 {
		callers.Go(func() {
			for i := range 100 {
				name := names[(caller+i*i)%len(names)]
				var owner, setting string
				const query = "SELECT owner, current_setting('app.tenant') FROM t"
				row := postgres.NewDB(s.pool.ConnectionPool, s.owner.Auth, name).QueryRow(t.Context(), query)
				if assert.NoError(t, row.Scan(&owner, &setting)) {
					assert.Equal(t, []string{name, name}, []string{owner, setting})
				}
				if assert.NoError(t, s.pool.QueryRow(t.Context(), s.owner.Auth, name, whose).Scan(&owner)) {
					assert.Equal(t, name, owner)
				}
			}
		})
	}
	callers.Wait()
	assert.LessOrEqual(t, s.pool.Stats().Dials, int64(4))
	assert.Positive(t, s.pool.Stats().Switches)
}

func TestRollbackDoesNotUndoASwitch(t *testing.T) {
	s := newSite(t, 1)
	s.as("a").Do("SELECT 1")
	b := s.as("b")
	require.Error(t, b.WithTx(t.Context(), b.Auth, b.Database, nil, func(*sql.Tx) error { return errors.New("undo") }))
	assert.Equal(t, "b", b.Text(whose))

	// Nor does that of a transaction that was left to be rolled back later.
	require.Error(t, b.WithTx(within(t, soon), b.Auth, b.Database, nil, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(within(t, soon), hang)
		return err
	}))
	assert.Equal(t, "a", s.as("a").Text(whose))
}

func TestBadScopeNamesItsCauseAndCostsNoSession(t *testing.T) {
	s := newSite(t, 2)
	s.owner.Do("CREATE TABLE public.t AS SELECT 'public' AS owner", "GRANT SELECT ON public.t TO public")
	causes := map[string]postgres.Scope{
		`schema "missing" does not exist`: {Schemas: []string{"missing", "public"}},
		"lacks USAGE":                     {Schemas: []string{"a", "public"}, Role: s.addRole("poor", true)},
		"permission denied to set role":   {Role: s.addRole("foreign", false)},
		`role "nobody" does not exist`:    {Role: "nobody"},
		"unrecognized configuration":      {Settings: map[string]string{"nonsense": "1"}},
		"schema name is empty":            {Schemas: []string{"a", ""}},
		"schema name has 64 bytes":        {Schemas: []string{strings.Repeat("é", 32)}},
		"role name has 64 bytes":          {Role: strings.Repeat("r", 64)},
		`"$user" is reserved`:             {Schemas: []string{"a", "$user"}},
		`"pg_temp" is reserved`:           {Schemas: []string{"pg_temp", "a"}},
		`role "none"`:                     {Role: "none"},
		"NUL byte":                        {Settings: map[string]string{"app.tenant": "a\x00b"}},
		`"Search_Path" would override`:    {Settings: map[string]string{"Search_Path": "b"}},
		`"role" would override`:           {Settings: map[string]string{"role": "none"}},
		"session_authorization":           {Settings: map[string]string{"session_authorization": "postgres"}},
	}
	s.scopes = causes
	s.as("a").Do("SELECT 1")
	for cause := range causes {
		for range 4 {
			_, text, _ := strings.Cut(fmt.Sprint(s.as(cause).Try(t.Context(), whose)), cause) // past the tenant's name
			require.Contains(t, text, cause)
		}
		assert.Equal(t, "a", s.as("a").Text(whose))
	}
	s.dials(1)
}

func TestPreparedStatementsFollowTheirTenant(t *testing.T) {
	s := newSite(t, 1)
	s.as("a").Do("CREATE TYPE mood AS ENUM ('fine')", "CREATE TABLE moods (m mood)")
	s.as("b").Do("CREATE TYPE mood AS ENUM ('fine')", "CREATE TABLE moods (m mood, added int)")
	statements := make(map[string]*sql.Stmt)
	for _, name := range []string{"a", "b"} {
		stmt, err := s.as(name).View().Prepare(whose)
		require.NoError(t, err)
		defer stmt.Close()
		statements[name] = stmt
	}
	for _, name := range []string{"a", "b", "a", "b"} {
		p := s.as(name)
		require.NoError(t, p.Try(t.Context(), "INSERT INTO moods VALUES ($1)", "fine"))
		require.NoError(t, drain(p.Query(t.Context(), p.Auth, p.Database, "SELECT * FROM moods WHERE m = $1", "fine")))
		var owner string
		require.NoError(t, statements[name].QueryRow().Scan(&owner))
		assert.Equal(t, name, owner)
	}
	s.dials(1)
}

func TestNoPlanKeepsTheLastTenantsSetting(t *testing.T) {
	s := newSite(t, 1)
	role := s.addRole("app", true)
	s.owner.Do(`CREATE FUNCTION tenant() RETURNS text IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN current_setting(''app.tenant''); END';
		CREATE TABLE t AS SELECT unnest('{x,y}'::text[]) AS owner; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
		CREATE POLICY own ON t USING (owner = tenant()); GRANT SELECT ON t TO public;
		CREATE FUNCTION mine() RETURNS text LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT owner FROM t); END'`)
	for _, name := range []string{"x", "y"} {
		s.scopes[name] = postgres.Scope{Role: role, Settings: map[string]string{"app.tenant": name}}
	}
	s.scopes["owner"] = postgres.Scope{}
	for _, name := range []string{"x", "y", "x"} {
		for range 7 { // enough for a generic plan
			assert.Equal(t, []string{name, name}, []string{s.as(name).Text(whose), s.as(name).Text("SELECT mine()")})
		}
	}
	assert.Equal(t, "2", s.as("owner").Text("SELECT count(*) FROM t"), "owners skip policies")
	assert.Equal(t, "[]", s.as("owner").Text("SELECT '[' || current_setting('app.tenant', true) || ']'"), "'' and not NULL")
	s.dials(1)
}

func TestRoleEndsWithItsTenant(t *testing.T) {
	s := newSite(t, 1)
	role := s.addRole(` "Odd" é`, true)
	must(t, s.pg.Admin, "ALTER ROLE "+pgx.Identifier{role}.Sanitize()+" SET work_mem = '77MB'")
	s.scopes["with role"] = postgres.Scope{Role: role}
	assert.Equal(t, role+" 4MB", s.as("with role").Text("SELECT current_user || ' ' || current_setting('work_mem')"))
	assert.Equal(t, s.owner.Auth.User, s.as("a").Text("SELECT current_user"))
}

func TestNothingThatATenantLeftReachesTheNext(t *testing.T) {
	s := newSite(t, 1)
	a, b := s.as("a"), s.as("b")
	a.Do("CREATE TEMP TABLE t AS SELECT 'temporary' AS owner", "DECLARE c CURSOR WITH HOLD FOR SELECT 1", "SELECT pg_advisory_lock(1)",
		"PREPARE mine AS SELECT 1", "SET my.secret = 'left'", "CREATE SEQUENCE public.s", "SELECT nextval('s')", "LISTEN news", "NOTIFY news")
	require.NoError(t, usePgx(t.Context(), a, func(conn *pgx.Conn) error {
		_, err := conn.Prepare(t.Context(), "named", "SELECT 'left'")
		return err
	}))

	assert.Equal(t, "b", b.Text(whose))
	assert.Equal(t, "0", b.Text(`SELECT (SELECT count(*) FROM pg_cursors WHERE name = 'c') + (SELECT count(*) FROM pg_listening_channels())
		+ (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()) + length(current_setting('my.secret'))
		+ (SELECT count(*) FROM pg_prepared_statements WHERE name IN ('mine', 'named') OR statement LIKE 'SELECT next%')`))
	assert.Equal(t, "55000", sqlState(b.Try(t.Context(), "SELECT currval('s')")))
	assert.Equal(t, "42601", sqlState(b.Try(t.Context(), "named")))
	require.NoError(t, usePgx(t.Context(), b, func(conn *pgx.Conn) error {
		n, _ := conn.WaitForNotification(within(t, soon))
		assert.Nil(t, n)
		return nil
	}))
	s.dials(1)
}

func TestBorrowerCannotMoveTheNextOneOutOfScope(t *testing.T) {
	for _, opts := range [][]postgres.Option{nil, {postgres.WithSessionReset()}} {
		s := newSite(t, 1, opts...)
		a := s.as("a")
		for _, stray := range []string{"SET search_path = b", "RESET ALL", "SELECT set_config('app.tenant', 'b', false)", "DO 'BEGIN SET search_path = b; END'"} {
			a.Do(stray)
			assert.Equal(t, "a a", a.Text("SELECT owner || ' ' || current_setting('app.tenant') FROM t"), stray)
		}
		s.dials(1)
	}
}

func TestSessionIsReplacedAfterManySchemas(t *testing.T) {
	eachScope(t, nil, replacedAfterManySchemas)
}

func replacedAfterManySchemas(t *testing.T, s *site) {
	s.owner.Do("DO 'BEGIN FOR i IN 1..1100 LOOP EXECUTE format(''CREATE SCHEMA s%s'', i); END LOOP; END'")
	for i := 1; i <= 1100; i++ {
		require.Equal(t, fmt.Sprint("s", i), s.as(fmt.Sprint("s", i)).Text("SELECT current_schema()"))
		if i == 1000 {
			s.dials(1)
		}
	}
	s.dials(2)
	closed := s.pool.Stats().Closed
	assert.EqualValues(t, 1, closed.Lifetime+closed.Discarded)
}

func TestScopeIsRefusedBehindPgBouncer(t *testing.T) {
	s := newSite(t, 1)
	bouncer, err := s.pg.StartPgBouncer(s.owner.Auth, "default_pool_size=1")
	testdb.Require(t, err)
	defer bouncer.Stop()
	p := openAt(t, bouncer.ConnString(), s.as("a").Details, 1, postgres.WithScope(s.scope))
	require.ErrorContains(t, p.Try(t.Context(), whose), "PgBouncer")
	assert.Equal(t, "public", openAt(t, bouncer.ConnString(), s.owner.Details, 1).Text("SELECT current_schema()"))
}

func TestWrongPasswordGetsNoSharedSession(t *testing.T) {
	s := newSite(t, 2)
	s.as("a").Do("SELECT 1")
	guess := s.pool.As(cp.Details{Auth: cp.Auth{User: s.owner.Auth.User, Password: "guess"}, Database: "b"})
	assert.Equal(t, "28P01", sqlState(guess.Try(t.Context(), whose)))
}

func TestHooksOfAScopedTenant(t *testing.T) {
	var seen []string
	note := func(hook string, d cp.Details) { seen = append(seen, hook+" "+d.Database) }
	errHook := errors.New("not for b")
	s := newSite(t, 1,
		postgres.WithRoute(func(_ context.Context, d cp.Details) (postgres.Route, error) {
			note("route", d)
			return postgres.Route{}, nil
		}),
		postgres.WithCredentials(func(_ context.Context, d cp.Details) (cp.Auth, error) { note("login", d); return d.Auth, nil }),
		postgres.WithAfterConnect(func(_ context.Context, d cp.Details, _ *pgx.Conn) error {
			note("after", d)
			if d.Database == "b" {
				return errHook
			}
			return nil
		}))
	s.as("a").Do("SELECT 1")
	require.ErrorIs(t, s.as("b").Try(t.Context(), whose), errHook)
	assert.Equal(t, "a", s.as("a").Text(whose))
	assert.Equal(t, []string{"route " + s.owner.Database, "login " + s.owner.Database, "after a", "after b", "after a"}, seen)
}

func TestTenantsOfBothKindsInOnePool(t *testing.T) {
	s := newSite(t, 1)
	own := cp.Details{Auth: s.owner.Auth, Database: s.owner.Database + "own"}
	require.NoError(t, s.pg.Create(own))
	p := openAt(t, s.pg.ConnString(), own, 1, postgres.WithScope(func(d cp.Details) postgres.Scope {
		if d == own {
			return postgres.Scope{Settings: map[string]string{"app.tenant": "own"}}
		}
		return s.scope(d)
	}))
	const where = "SELECT current_database() || ' ' || current_setting('app.tenant')"
	for range 2 {
		assert.Equal(t, own.Database+" own", p.Text(where))
		assert.Equal(t, s.owner.Database+" a", p.As(s.as("a").Details).Text(where))
	}
}

func TestASandboxIsInScope(t *testing.T) {
	s := newSite(t, 1)
	pool := pooltest.Sandbox(t, dialerFor(t, s.pg.ConnString(), postgres.WithScope(s.scope)))
	for _, name := range []string{"a", "b", "a"} {
		assert.Equal(t, name, dialertest.Wrap(t, pool, s.as(name).Details).Text(whose))
	}
}
