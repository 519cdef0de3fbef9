package postgres_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

func TestDetailsAreThoseOfTheConnectionString(t *testing.T) {
	t.Setenv("PGUSER", "from the environment")
	t.Setenv("PGPASSWORD", "from the environment")
	t.Setenv("PGDATABASE", "from the environment")
	whole := cp.Details{Auth: cp.Auth{User: "a@b", Password: "p/ w"}, Database: "shop"}
	for connString, want := range map[string]cp.Details{
		"postgres://a%40b:p%2F%20w@localhost/shop":                    whole,
		"postgres://localhost?user=a%40b&password=p/%20w&dbname=shop": whole,
		"host=localhost user=a@b password='p/ w' dbname=shop":         whole,
		"postgres://localhost/shop":                                   {Database: "shop"},
		"user=ann":                                                    {Auth: cp.Auth{User: "ann"}},
		"":                                                            {},
	} {
		assert.True(t, want == dialerFor(t, connString).Details(), connString)
	}
}

func TestAnEmptyLoginNamesDetails(t *testing.T) {
	pg, owner := open(t, 1)
	url := testdb.PostgresDSN(pg.ConnString(), owner.Details)
	p := openAt(t, url, cp.Details{Database: owner.Database}, 1)
	require.ErrorContains(t, p.Try(t.Context(), "SELECT 1"), "Details")
	p.As(dialerFor(t, url).Details()).Do("SELECT 1")
}

func TestUnknownTenant(t *testing.T) {
	bothWays(t, func(t *testing.T, s *site, _ string) {
		missing := openAt(t, s.pg.ConnString(), cp.Details{Auth: s.owner.Auth, Database: "missing"}, 1)
		for range 5 { // also once calls fail at once
			require.ErrorIs(t, missing.Try(t.Context(), whose), cp.ErrUnknownTenant)
			require.ErrorIs(t, s.as("missing").Try(t.Context(), whose), cp.ErrUnknownTenant)
		}
		require.NotErrorIs(t, s.as("a").Try(t.Context(), "SELECT FROM missing.t"), cp.ErrUnknownTenant)
	})
	s := newSite(t, 1)
	require.ErrorIs(t, s.as("missing").Try(t.Context(), whose), cp.ErrUnknownTenant)
	s.scopes["poor"] = postgres.Scope{Schemas: []string{"a"}, Role: s.addRole("poor", true)}
	require.NotErrorIs(t, s.as("poor").Try(t.Context(), whose), cp.ErrUnknownTenant)
}

// eachScope runs test on a site under each kind of scope.
func eachScope(t *testing.T, opts []postgres.Option, test func(*testing.T, *site)) {
	t.Run("WithScope", func(t *testing.T) { test(t, newSite(t, 1, opts...)) })
	t.Run("WithTransactionScope", func(t *testing.T) {
		s := newSite(t, 1)
		s.perTransaction(s.pg.ConnString(), 1, opts...)
		test(t, s)
	})
}

func TestRequireRowSecuritySaysWhy(t *testing.T) {
	eachScope(t, []postgres.Option{postgres.RequireRowSecurity()}, func(t *testing.T, s *site) {
		s.owner.Do("CREATE TABLE lax (); ALTER TABLE lax ENABLE ROW LEVEL SECURITY")
		for _, attribute := range []string{"SUPERUSER", "BYPASSRLS", "NOBYPASSRLS"} {
			role := s.addRole(attribute, true)
			must(t, s.pg.Admin, "ALTER ROLE "+pgx.Identifier{role}.Sanitize()+" "+attribute)
			s.scopes[attribute] = postgres.Scope{Role: role}
		}
		for tenant, reason := range map[string]string{"SUPERUSER": "is a superuser", "BYPASSRLS": "has BYPASSRLS", "a": "owns the table lax"} {
			for range 2 {
				require.ErrorContains(t, s.as(tenant).Try(t.Context(), "SELECT 1"), reason)
				_, err := native(s.as(tenant)).Exec(t.Context(), "SELECT 1")
				require.ErrorContains(t, err, reason)
				s.as("NOBYPASSRLS").Do("SELECT 1")
			}
		}
	})
}

func TestRequireRowSecurityChecksTheRoleThatAHookSets(t *testing.T) {
	var role string
	s := newSite(t, 1, postgres.RequireRowSecurity(), postgres.WithAfterConnect(func(ctx context.Context, d cp.Details, conn *pgx.Conn) (err error) {
		if d.Database == "reports" {
			_, err = conn.Exec(ctx, "SET ROLE "+role)
		}
		return err
	}))
	role, s.scopes["reports"] = s.addRole("reports", true), postgres.Scope{}
	must(t, s.pg.Admin, "ALTER ROLE "+role+" BYPASSRLS")
	s.as("a").Do("SELECT 1")
	require.ErrorContains(t, s.as("reports").Try(t.Context(), "SELECT 1"), "has BYPASSRLS")
}

func TestRequireRowSecurityWithoutAScope(t *testing.T) {
	pg, owner := open(t, 1)
	owner.Do("CREATE TABLE lax (); ALTER TABLE lax ENABLE ROW LEVEL SECURITY")
	p := openAt(t, pg.ConnString(), owner.Details, 1, postgres.RequireRowSecurity())
	require.ErrorContains(t, p.Try(t.Context(), "SELECT 1"), "lacks FORCE ROW LEVEL SECURITY")
	owner.Do("ALTER TABLE lax FORCE ROW LEVEL SECURITY")
	p.Do("SELECT 1")
}

type tenantKey struct{}

func TestNewDBFunc(t *testing.T) {
	errNoTenant := errors.New("no tenant")
	eachScope(t, nil, func(t *testing.T, s *site) {
		as := func(name string) context.Context { return context.WithValue(t.Context(), tenantKey{}, name) }
		db := postgres.NewDBFunc(s.pool.ConnectionPool, func(ctx context.Context) (cp.Details, error) {
			if name, found := ctx.Value(tenantKey{}).(string); found {
				return s.as(name).Details, nil
			}
			return cp.Details{}, errNoTenant
		})
		for _, name := range []string{"a", "b"} {
			var inCall, inTx string
			require.NoError(t, db.QueryRow(as(name), whose).Scan(&inCall))
			require.ErrorIs(t, db.QueryRow(t.Context(), whose).Scan(nil), errNoTenant)
			require.ErrorIs(t, db.SendBatch(t.Context(), batchOf(false, whose)).Close(), errNoTenant)

			tx, err := db.Begin(as(name))
			require.NoError(t, err)
			for _, other := range []context.Context{as("other"), cp.WithTarget(as(name), "replica")} {
				_, execErr := tx.Exec(other, whose)
				_, copyErr := tx.CopyFrom(other, pgx.Identifier{"t"}, []string{"owner"}, pgx.CopyFromRows(nil))
				_, nestedErr := tx.Begin(other)
				for _, err := range []error{
					execErr, copyErr, nestedErr, tx.QueryRow(other, whose).Scan(nil), tx.SendBatch(other, batchOf(false, whose)).Close(),
				} {
					require.ErrorContains(t, err, "another tenant")
				}
			}
			require.NoError(t, tx.QueryRow(t.Context(), whose).Scan(&inTx))
			require.NoError(t, tx.Rollback(as("other")))
			assert.Equal(t, []string{name, name}, []string{inCall, inTx})
		}
	})
	require.ErrorContains(t, postgres.NewDBFunc(newSite(t, 1).pool.ConnectionPool, nil).Ping(t.Context()), "function is nil")
}

func TestAStandbyAsATarget(t *testing.T) {
	primary := testdb.Own(t, testdb.StartPostgres)
	s := &site{t: t, pg: primary, owner: openAt(t, primary.ConnString(), primary.Tenant(t), 1)}
	for _, name := range []string{"a", "b", s.owner.Database} {
		s.addSchema(name)
	}
	s.owner.Do("CREATE TABLE public.t AS SELECT current_database()::text AS owner")
	standby, err := primary.StartReplica()
	testdb.Require(t, err)
	defer standby.Stop()
	route := postgres.WithRoute(func(ctx context.Context, _ cp.Details) (postgres.Route, error) {
		if cp.Target(ctx) == "replica" {
			return postgres.Route{ConnString: standby.ConnString()}, nil
		}
		return postgres.Route{}, nil
	})

	for kind, c := range map[string]struct {
		opts    []postgres.Option
		tenants []string
	}{
		"no scope":             {[]postgres.Option{route}, []string{s.owner.Database}},
		"WithScope":            {[]postgres.Option{route, postgres.WithScope(s.scope)}, []string{"a", "b"}},
		"WithTransactionScope": {[]postgres.Option{route, postgres.WithTransactionScope(s.callScope)}, []string{"a", "b"}},
	} {
		t.Run(kind, func(t *testing.T) {
			s.pool = openAt(t, primary.ConnString(), s.owner.Details, 2, c.opts...)
			onReplica := cp.WithTarget(t.Context(), "replica")
			for i := range 10 {
				p := s.as(c.tenants[i%len(c.tenants)])
				var got string
				require.NoError(t, p.QueryRow(onReplica, p.Auth, p.Database, "SELECT min(owner) || pg_is_in_recovery() FROM t").Scan(&got))
				assert.Equal(t, fmt.Sprint(p.Database, true), got)
				p.Do("UPDATE t SET owner = owner")
			}
			assert.EqualValues(t, 2, s.pool.Stats().Dials)
			assert.Equal(t, "25006", sqlState(s.as(c.tenants[0]).Try(onReplica, "DELETE FROM t")))
		})
	}
}
