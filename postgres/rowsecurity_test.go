package postgres_test

import (
	"context"
	"database/sql"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/postgres"
)

func guarded(table string) string {
	return "ALTER TABLE " + table + " ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY own ON " + table + " USING (owner = current_setting('app.tenant', true))"
}

func TestWithAllRowsShowsEveryRowOrFails(t *testing.T) {
	s := newSite(t, 1)
	s.addRowTenants("x")
	s.scopes[s.owner.Database] = postgres.Scope{}
	s.owner.Do("CREATE TABLE mixed AS SELECT unnest('{x,y}'::text[]) AS owner", guarded("mixed"), "GRANT ALL ON mixed TO public")
	operator := cp.Auth{User: s.addRole("operator", false), Password: "secret"}
	must(t, s.pg.Admin, "ALTER ROLE "+operator.User+" LOGIN BYPASSRLS PASSWORD 'secret'")
	for _, opts := range [][]postgres.Option{nil, {postgres.WithScope(s.scope)}, {postgres.WithTransactionScope(s.callScope)}} {
		p := openAt(t, s.pg.ConnString(), s.owner.Details, 2, append(opts, postgres.RequireRowSecurity())...)
		count := func(auth cp.Auth) (n int, err error) {
			err = postgres.WithAllRows(t.Context(), p.ConnectionPool, auth, p.Database, func(db *sql.DB) error {
				must(t, db, "RESET ALL")
				return db.QueryRow("SELECT count(*) FROM mixed").Scan(&n)
			})
			return n, err
		}
		assert.Equal(t, "0", p.Text("SELECT count(*) FROM mixed"))
		_, err := count(p.Auth)
		assert.Equal(t, "42501", sqlState(err))
		n, err := count(operator)
		require.NoError(t, err)
		assert.Equal(t, 2, n)
		require.ErrorContains(t, p.WithDB(t.Context(), operator, p.Database, (*sql.DB).Ping), "BYPASSRLS", "only there")
		assert.Equal(t, "on", p.Text("SHOW row_security"))
	}

	for cause, p := range map[string]*cp.ConnectionPool{
		"a hook or the scope": openAt(t, s.pg.ConnString(), s.owner.Details, 1, hookThatRuns("SET row_security = on")).ConnectionPool,
		"pooler":              openAt(t, s.startPgBouncer("ignore_startup_parameters=row_security"), s.owner.Details, 1).ConnectionPool,
		"pool is nil":         nil,
	} {
		require.ErrorContains(t, postgres.WithAllRows(t.Context(), p, s.owner.Auth, s.owner.Database, (*sql.DB).Ping), cause)
	}
}

func TestCheckRowSecurityNamesEachLeak(t *testing.T) {
	s := newSite(t, 1)
	s.scopes["x"] = postgres.Scope{Role: s.addRole("app", true), Settings: map[string]string{"app.tenant": "x"}}
	check := func(shared ...string) (names []string) {
		if err := postgres.CheckRowSecurity(context.Background(), native(s.as("x")), shared...); err != nil {
			names = regexp.MustCompile(`(?m)^\t\S+ \S+ \S+ \S+`).FindAllString(err.Error(), -1)
			require.NotEmpty(t, names, err)
		}
		return names
	}
	s.owner.Do("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO public", "CREATE TABLE sound (owner text)", guarded("sound"),
		"CREATE VIEW invoked WITH (security_invoker = on, check_option = local) AS TABLE sound", "CREATE TABLE private ()", "REVOKE ALL ON private FROM public",
		"CREATE TABLE closed ()", "ALTER TABLE closed ENABLE ROW LEVEL SECURITY")
	assert.Empty(t, check())

	s.owner.Do("CREATE TABLE bare ()", "CREATE VIEW viewed AS TABLE sound", "CREATE MATERIALIZED VIEW frozen AS TABLE sound",
		"CREATE TABLE parted (owner text) PARTITION BY LIST (owner)", guarded("parted"), "CREATE TABLE a.part PARTITION OF parted DEFAULT", "GRANT USAGE ON SCHEMA a TO public",
		"CREATE TABLE lax (owner text)", guarded("lax"), "CREATE POLICY everybody ON lax USING (true)",
		"CREATE FUNCTION tenant() RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT current_setting(''app.tenant'')'",
		"CREATE TABLE planned (owner text)", guarded("planned"), "ALTER POLICY own ON planned USING (owner = tenant())")
	assert.Equal(t, []string{
		"\ta.part is a partition,", "\tpublic.bare has no policy", "\tpublic.frozen is a materialized", "\tpublic.lax has a policy",
		"\tpublic.planned has a policy", "\tpublic.viewed is a view",
	}, check())
	assert.Empty(t, check("parted", "public.bare", "frozen", "lax", "planned", "viewed"))
}
