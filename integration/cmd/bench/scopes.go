package main

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

const sharedCap = 20

// sharedDB has a schema for each tenant, and in public one table for a thousand of them.
var sharedDB = connectionpool.Details{Auth: login, Database: "tenants"}

var (
	bySchema = postgres.WithScope(func(d connectionpool.Details) postgres.Scope {
		return postgres.Scope{Database: sharedDB.Database, Schemas: []string{d.Database}}
	})
	byRow = postgres.WithScope(func(d connectionpool.Details) postgres.Scope {
		return postgres.Scope{Database: sharedDB.Database, Settings: map[string]string{"app.tenant": d.Database}}
	})
)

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

func (s *servers) sharedPool(name string, opts ...postgres.Option) contender {
	return onServer(name, s.shared, func(pg *testdb.Postgres) (*client, error) {
		pool, err := newPostgresPool(pg.ConnString(), sharedCap, opts...)
		return clientOf(pool, pointQuery, queryRow), err
	})
}

func (s *servers) scoped(scope postgres.Option) contender { return s.sharedPool(thisPool, scope) }

func (s *servers) scopedNative(scope postgres.Option) contender {
	return onServer(nativePool, s.shared, func(pg *testdb.Postgres) (*client, error) { return nativeClient(pg, sharedCap, queryRow, scope) })
}

// redialing gives each tenant connections of its own to sharedDB.
func (s *servers) redialing() contender {
	return s.sharedPool(redialingPool,
		postgres.WithRoute(func(context.Context, connectionpool.Details) (postgres.Route, error) {
			return postgres.Route{Database: sharedDB.Database}, nil
		}),
		postgres.WithScope(func(d connectionpool.Details) postgres.Scope { return postgres.Scope{Schemas: []string{d.Database}} }))
}

func (s *servers) oneSQLDB(name string, do func(ctx context.Context, db *sql.DB, tenant string) error) contender {
	return onServer(name, s.shared, func(pg *testdb.Postgres) (*client, error) {
		db, err := sql.Open("pgx", testdb.PostgresDSN(pg.ConnString(), sharedDB))
		if err != nil {
			return nil, err
		}
		c := dbClient([]*sql.DB{db}, sharedCap, "", queryRow)
		c.do = func(ctx context.Context, tenant int) error { return do(ctx, db, tenants[tenant].Database) }
		return c, nil
	})
}

func (s *servers) setThenQuery() contender {
	return s.oneSQLDB(setThenQuery, func(ctx context.Context, db *sql.DB, tenant string) error {
		conn, err := db.Conn(ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		if _, err := conn.ExecContext(ctx, "SET search_path TO "+pgx.Identifier{tenant}.Sanitize()); err != nil {
			return err
		}
		return conn.QueryRowContext(ctx, pointQuery, item()).Scan(new(string))
	})
}

const setLocal = "SELECT set_config($1, $2, true)"

func (s *servers) setInTx() contender {
	return s.oneSQLDB(setInTx, func(ctx context.Context, db *sql.DB, tenant string) error {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		if _, err := tx.ExecContext(ctx, setLocal, "app.tenant", tenant); err != nil {
			return err
		}
		if err := tx.QueryRowContext(ctx, pointQuery, item()).Scan(new(string)); err != nil {
			return err
		}
		return tx.Commit()
	})
}

// batching sets the tenant and queries in one round trip.
func (s *servers) batching(setting string) contender {
	return onServer(batchingPgx, s.shared, func(pg *testdb.Postgres) (*client, error) {
		pool, err := newPgxpool(pg, sharedDB, sharedCap)
		return &client{close: pool.Close, do: func(ctx context.Context, tenant int) error {
			var batch pgx.Batch
			batch.Queue(setLocal, setting, tenants[tenant].Database)
			batch.Queue(pointQuery, item()).QueryRow(func(row pgx.Row) error { return row.Scan(new(string)) })
			return pool.SendBatch(ctx, &batch).Close()
		}}, err
	})
}
