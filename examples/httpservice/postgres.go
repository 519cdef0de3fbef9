package main

import (
	"context"
	"errors"
	"net/http"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/postgres"
)

// The pool knows the database that the tenants share by this name, which no tenant can have.
const shared = "shared database"

// schemaPrefix keeps tenants away from other schemas, such as public.
const schemaPrefix = "tenant_"

func scope(_ context.Context, d connectionpool.Details) postgres.Scope {
	if d.Database == shared {
		return postgres.Scope{}
	}
	return postgres.Scope{Database: shared, Schemas: []string{schemaPrefix + d.Database}}
}

func onPostgres(ctx context.Context, url, replicaURL string) (*service, error) {
	var owner connectionpool.Details
	dialer, err := postgres.NewDialer(url, postgres.WithTransactionScope(scope),
		postgres.WithRoute(func(ctx context.Context, _ connectionpool.Details) (postgres.Route, error) {
			route := postgres.Route{Database: owner.Database}
			if connectionpool.Target(ctx) == "replica" {
				route.ConnString = replicaURL // an empty one means the dialer's own
			}
			return route, nil
		}))
	if err != nil {
		return nil, err
	}
	owner = dialer.Details()
	pool, err := connectionpool.New(dialer, config)
	if err != nil {
		return nil, err
	}
	member, err := fleet.Join(ctx, pool, fleet.Config{Name: "notes", Budget: 30, ConnString: url})
	if err != nil {
		return nil, errors.Join(err, pool.Close())
	}
	s := newService(pool, owner.Auth)
	s.closer = member
	s.mux.Handle("PUT /{tenant}", admin(func(ctx context.Context, tenant string) error {
		_, err := pool.Exec(ctx, owner.Auth, shared, "CREATE SCHEMA "+pgx.Identifier{schemaPrefix + tenant}.Sanitize()+" CREATE TABLE notes (text text)")
		if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == "42P06" {
			return nil // it is there already
		}
		return err
	}))
	return s, nil
}

func admin(change func(ctx context.Context, tenant string) error) handler {
	return func(_ http.ResponseWriter, r *http.Request) error { return change(r.Context(), r.PathValue("tenant")) }
}
