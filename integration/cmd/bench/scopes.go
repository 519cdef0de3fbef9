package main

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

const sharedCap, joinedSchemas = 20, 200

// sharedDB has a schema for each tenant, and in public one table for a thousand of them.
var sharedDB = connectionpool.Details{Auth: login, Database: "tenants"}

// A layout is a way for tenants to share sharedDB.
type layout struct {
	scope   func(connectionpool.Details) postgres.Scope
	setting string   // what a program that sets the tenant by hand would set
	texts   []string // of which each call sends one
}

var (
	bySchema = layout{setting: "search_path", texts: []string{pointQuery}, scope: func(d connectionpool.Details) postgres.Scope {
		return postgres.Scope{Database: sharedDB.Database, Schemas: []string{d.Database}}
	}}
	byRow = layout{setting: "app.tenant", texts: []string{pointQuery}, scope: func(d connectionpool.Details) postgres.Scope {
		return postgres.Scope{Database: sharedDB.Database, Settings: map[string]string{"app.tenant": d.Database}}
	}}
)

const joinQuery = "SELECT i.name FROM items i JOIN kinds k ON k.id = i.id % 10 JOIN makers m ON m.id = k.maker WHERE i.id = $1"

func fiftyTexts() (texts []string) {
	for i := range 50 {
		texts = append(texts, fmt.Sprintf("SELECT name AS name%d FROM items WHERE id = $1", i))
	}
	return texts
}

func (l layout) with(texts ...string) layout {
	l.texts = texts
	return l
}

func (l layout) text() string { return l.texts[rand.N(len(l.texts))] }

func (l layout) perTransaction() postgres.Option {
	return postgres.WithTransactionScope(func(_ context.Context, d connectionpool.Details) postgres.Scope { return l.scope(d) })
}

func (l layout) poolClient(connString string) (*client, error) {
	pool, err := newPostgresPool(connString, sharedCap, l.perTransaction())
	return clientOf(pool, pointQuery, queryRow), err
}

func (l layout) nativeClient(connString string) (*client, error) {
	pool, err := newPostgresPool(connString, sharedCap, l.perTransaction())
	dbs := make([]*postgres.DB, len(tenants))
	for i, d := range tenants {
		dbs[i] = postgres.NewDB(pool, d.Auth, d.Database)
	}
	return &client{close: func() { _ = pool.Close() }, do: func(ctx context.Context, tenant int) error {
		return dbs[tenant].QueryRow(ctx, l.text(), item()).Scan(new(string))
	}}, err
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
		batch.Queue(l.text(), item()).QueryRow(func(row pgx.Row) error { return row.Scan(new(string)) })
		return pool.SendBatch(ctx, &batch).Close()
	}}, err
}

// transactionClient sends BEGIN, the setting, the query and COMMIT, each in a round trip of its own.
func (l layout) transactionClient(connString string) (*client, error) {
	pool, err := newPgxpool(connString, sharedDB, sharedCap)
	return &client{close: pool.Close, do: func(ctx context.Context, tenant int) error {
		return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			if _, err := tx.Exec(ctx, "SET LOCAL "+l.setting+" = "+tenants[tenant].Database); err != nil {
				return err
			}
			return tx.QueryRow(ctx, l.text(), item()).Scan(new(string))
		})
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
			ANALYZE items`,
			// pgx prepares a batch before its first statement has set the path.
			"CREATE TABLE kinds (id int, maker int); CREATE TABLE makers (id int)"}
	}
	for ; s.schemas < n; s.schemas++ {
		statements = append(statements, fmt.Sprintf(`CREATE SCHEMA %[1]s;
			CREATE TABLE %[1]s.items AS SELECT id, 'item ' || id AS name FROM generate_series(1, 1000) id;
			ALTER TABLE %[1]s.items ADD PRIMARY KEY (id);
			ANALYZE %[1]s.items`, tenants[s.schemas].Database))
		if s.schemas < joinedSchemas {
			statements = append(statements, fmt.Sprintf(`CREATE TABLE %[1]s.kinds AS SELECT id, id / 2 AS maker FROM generate_series(0, 999) id;
				CREATE TABLE %[1]s.makers AS SELECT generate_series(0, 999) AS id;
				ALTER TABLE %[1]s.kinds ADD PRIMARY KEY (id); ALTER TABLE %[1]s.makers ADD PRIMARY KEY (id);
				ANALYZE %[1]s.kinds, %[1]s.makers`, tenants[s.schemas].Database))
		}
	}
	return pg, execOnce("pgx", testdb.PostgresDSN(pg.ConnString(), sharedDB), statements...)
}
