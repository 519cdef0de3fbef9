package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

// shared holds the tenants that have a schema, and those that have rows behind a policy.
var shared = connectionpool.Details{Auth: connectionpool.Auth{User: "soak", Password: "shared-password"}, Database: "shared"}

const ofEachScope = 4

// The statement that calls strayFunction shows no sign of what it does to the session.
const strayFunction = `CREATE FUNCTION public.stray() RETURNS text LANGUAGE sql AS $$
	SELECT set_config('search_path', 'schema' || floor(random() * 4), false) || set_config('app.tenant', 'rows' || floor(random() * 4), false)$$`

type postgresSite struct {
	pg     *testdb.Postgres
	name   string
	scopes postgres.Option
}

func withSessionScopes() (site, error) {
	return startPostgres("WithScope", postgres.WithScope(scopeOf))
}

func withTransactionScopes() (site, error) {
	return startPostgres("WithTransactionScope",
		postgres.WithTransactionScope(func(_ context.Context, d connectionpool.Details) postgres.Scope { return scopeOf(d) }))
}

func startPostgres(name string, scopes postgres.Option) (site, error) {
	pg, err := testdb.StartPostgres()
	if err != nil {
		return nil, err
	}
	s := &postgresSite{pg, name, scopes}
	for _, d := range withOwnDatabases() {
		err = errors.Join(err, pg.Create(d), makeTables(s, d, tables))
	}
	statements := append(slices.Clone(tables), strayFunction)
	for _, table := range []string{"numbers", "accounts"} {
		statements = append(statements, fmt.Sprintf(`ALTER TABLE %[1]s ADD tenant text DEFAULT current_setting('app.tenant', true),
			ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
			CREATE POLICY own ON %[1]s USING (tenant = current_setting('app.tenant'))`, table))
	}
	for i := range ofEachScope {
		statements = slices.Concat(statements, []string{fmt.Sprintf("CREATE SCHEMA schema%[1]d; SET search_path = schema%[1]d", i)}, tables)
	}
	if err = errors.Join(err, pg.Create(shared), makeTables(s, shared, statements)); err != nil {
		s.stop()
	}
	return s, err
}

func (*postgresSite) tenants() []connectionpool.Details {
	all := withOwnDatabases()
	for i := range ofEachScope {
		for _, kind := range []string{"schema", "rows"} {
			all = append(all, connectionpool.Details{Auth: shared.Auth, Database: fmt.Sprint(kind, i)})
		}
	}
	return all
}

func (*postgresSite) stormed() int { return 0 }

func scopeOf(d connectionpool.Details) postgres.Scope {
	switch {
	case strings.HasPrefix(d.Database, "schema"):
		return postgres.Scope{Database: shared.Database, Schemas: []string{d.Database}}
	case strings.HasPrefix(d.Database, "rows"):
		return postgres.Scope{Database: shared.Database, Settings: map[string]string{"app.tenant": d.Database}}
	}
	return postgres.Scope{}
}

func (s *postgresSite) dialer(addr string) (connectionpool.Dialer, error) {
	return postgres.NewDialer("postgres://"+addr+"?sslmode=disable", s.scopes)
}

func (*postgresSite) stray(d connectionpool.Details) string {
	if scopeOf(d).Database == "" {
		return ""
	}
	return "SELECT public.stray()"
}

func (s *postgresSite) String() string                             { return "PostgreSQL, " + s.name }
func (*postgresSite) sql(statement string) string                  { return statement }
func (*postgresSite) doom() string                                 { return "SELECT 1/0" }
func (s *postgresSite) addr() string                               { return s.pg.Addr() }
func (s *postgresSite) setPassword(auth connectionpool.Auth) error { return s.pg.SetPassword(auth) }
func (s *postgresSite) restart() error                             { return s.pg.Restart() }
func (s *postgresSite) ownFaults() []fault                         { return []fault{{"a replica takes over", s.failOver}} }
func (s *postgresSite) stop()                                      { s.pg.Stop() }

func (s *postgresSite) open(d connectionpool.Details) (*sql.DB, error) {
	return sql.Open("pgx", testdb.PostgresDSN(s.pg.ConnString(), d))
}

func (s *postgresSite) running(pattern string) (n int, err error) {
	err = s.pg.Admin.QueryRow("SELECT count(*) FROM pg_stat_activity WHERE state = 'active' AND query LIKE $1", pattern).Scan(&n)
	return n, err
}

func (s *postgresSite) killSessions() error {
	_, err := s.pg.Admin.Exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename LIKE 'soak%'")
	return err
}

// failOver moves the address a second before the promotion, so that the pool first dials a server that is read-only.
func (s *postgresSite) failOver(_ context.Context, soak *soak) error {
	replica, err := s.pg.StartReplica()
	if err != nil {
		return err
	}
	time.Sleep(time.Second)
	s.pg.Stop()
	s.pg = replica
	if err := soak.link.move(replica.Addr()); err != nil {
		return err
	}
	time.Sleep(time.Second)
	return replica.Promote()
}
