package main

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

const sharedCap = 20

// sharedDB has a schema for each tenant, and in public one table for a thousand of them.
var sharedDB = connectionpool.Details{Auth: login, Database: "tenants"}

// A layout is a way for tenants to share sharedDB.
type layout struct {
	scope   func(connectionpool.Details) postgres.Scope
	setting string // what a program that sets the tenant by hand would set
	mode    string // the query mode that WithTransactionScope chooses for it, as in a connection string
}

var (
	bySchema = layout{setting: "search_path", mode: unprepared, scope: func(d connectionpool.Details) postgres.Scope {
		return postgres.Scope{Database: sharedDB.Database, Schemas: []string{d.Database}}
	}}
	byRow = layout{setting: "app.tenant", scope: func(d connectionpool.Details) postgres.Scope {
		return postgres.Scope{Database: sharedDB.Database, Settings: map[string]string{"app.tenant": d.Database}}
	}}
)

func (l layout) perTransaction() postgres.Option {
	return postgres.WithTransactionScope(func(_ context.Context, d connectionpool.Details) postgres.Scope { return l.scope(d) })
}

func (l layout) poolClient(connString string) (*client, error) {
	pool, err := newPostgresPool(connString, sharedCap, l.perTransaction())
	return clientOf(pool, pointQuery, queryRow), err
}

func (l layout) nativeClient(connString string) (*client, error) {
	return nativeClient(connString, sharedCap, queryRow, l.perTransaction())
}

func (l layout) sessionClient(connString string) (*client, error) {
	pool, err := newPostgresPool(connString, sharedCap, postgres.WithScope(l.scope))
	return clientOf(pool, pointQuery, queryRow), err
}

// batchClient sets the tenant and queries in one round trip.
func (l layout) batchClient(connString string) (*client, error) {
	pool, err := newPgxpool(connString, sharedDB, sharedCap)
	return &client{close: pool.Close, do: func(ctx context.Context, tenant int) error {
		var batch pgx.Batch
		batch.Queue("SELECT set_config($1, $2, true)", l.setting, tenants[tenant].Database)
		batch.Queue(pointQuery, item()).QueryRow(func(row pgx.Row) error { return row.Scan(new(string)) })
		return pool.SendBatch(ctx, &batch).Close()
	}}, err
}

// direct makes a contender that reaches sharedDB with mode in its connection string.
func (s *servers) direct(name, mode string, open func(connString string) (*client, error)) contender {
	return onServer(name, s.shared, func(pg endpoint) (*client, error) { return open(pg.ConnString() + mode) })
}

// pooled makes one that reaches it through PgBouncer.
func (s *servers) pooled(name string, open func(connString string) (*client, error)) contender {
	return onServer(name, s.shared, func(pg endpoint) (*client, error) { return throughBouncer(pg, sharedCap, sharedCap, open) })
}

// shared returns the cluster, with the schemas of the first n tenants in sharedDB.
func (s *servers) shared(n int) (*testdb.Postgres, error) {
	pg, err := s.postgres(0)
	if err != nil {
		return nil, err
	}
	var statements []string
	if s.schemas == 0 {
		if err := pg.Create(sharedDB); err != nil {
			return nil, err
		}
		statements = []string{`CREATE TABLE items AS
				SELECT 'tenant' || t AS tenant, id, 'item ' || id AS name FROM generate_series(0, 999) t, generate_series(1, 1000) id;
			ALTER TABLE items ADD PRIMARY KEY (tenant, id), ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
			CREATE POLICY own ON items USING (tenant = current_setting('app.tenant'));
			ANALYZE items`}
	}
	for ; s.schemas < n; s.schemas++ {
		statements = append(statements, fmt.Sprintf(`CREATE SCHEMA %[1]s;
			CREATE TABLE %[1]s.items AS SELECT id, 'item ' || id AS name FROM generate_series(1, 1000) id;
			ALTER TABLE %[1]s.items ADD PRIMARY KEY (id);
			ANALYZE %[1]s.items`, tenants[s.schemas].Database))
	}
	return pg, execOnce("pgx", testdb.PostgresDSN(pg.ConnString(), sharedDB), statements...)
}
