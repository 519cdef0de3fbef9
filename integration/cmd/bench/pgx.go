package main

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

type pgxDB interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
	QueryRow(context.Context, string, ...any) pgx.Row
}

func (r request) onPgx(ctx context.Context, db pgxDB) error {
	if r.keepsRowsOpen() {
		rows, _ := db.Query(ctx, tenRowsQuery)
		defer rows.Close()
		return r.read(rows, func(id int) error { return db.QueryRow(ctx, pointQuery, id).Scan(nil) })
	}
	if !r.returnsRow() {
		_, err := db.Exec(ctx, r.query(), item())
		return err
	}
	var name string
	return db.QueryRow(ctx, r.query(), item()).Scan(&name)
}

func newPgxpool(connString string, d connectionpool.Details, limit int) (*pgxpool.Pool, error) {
	return pgxpool.New(context.Background(), fmt.Sprint(testdb.PostgresDSN(connString, d), " pool_max_conns=", limit))
}

func (s *servers) pgxpool(limit int, r request) contender {
	return s.onPostgres(pgxPool, func(pg endpoint) (*client, error) {
		pool, err := newPgxpool(pg.ConnString(), tenants[0], limit)
		return &client{close: pool.Close, do: func(ctx context.Context, _ int) error { return r.onPgx(ctx, pool) }}, err
	})
}

func (s *servers) native(limit int, r request) contender {
	return s.onPostgres(nativePool, func(pg endpoint) (*client, error) { return nativeClient(pg.ConnString(), limit, r) })
}

func nativeClient(connString string, limit int, r request) (*client, error) {
	pool, err := newPostgresPool(connString, limit)
	if err != nil {
		return nil, err
	}
	dbs := make([]*postgres.DB, len(tenants))
	for i, d := range tenants {
		dbs[i] = postgres.NewDB(pool, d.Auth, d.Database)
	}
	return &client{close: func() { _ = pool.Close() }, do: func(ctx context.Context, tenant int) error { return r.onPgx(ctx, dbs[tenant]) }}, nil
}

func newPostgresPool(connString string, limit int, opts ...postgres.Option) (*connectionpool.ConnectionPool, error) {
	dialer, err := postgres.NewDialer(connString, opts...)
	if err != nil {
		return nil, err
	}
	return newPool(dialer, limit)
}
