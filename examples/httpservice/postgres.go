package main

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/postgres"
)

// The pool knows the two servers' databases by these names, which no tenant can have.
const first, second = "server 1", "server 2"

// schemaPrefix keeps tenants away from other schemas, such as public.
const schemaPrefix = "tenant_"

// A cluster knows where each tenant lives, and adds and moves tenants.
type cluster struct {
	pool       *connectionpool.ConnectionPool
	login      connectionpool.Auth
	routes     map[string]postgres.Route
	replicaURL string // of the first server, or ""

	moved    sync.Map   // has the name of each tenant on the second server
	changing sync.Mutex // held while a tenant is added or moved
}

func onPostgres(ctx context.Context, firstURL, replicaURL, secondURL string) (*service, error) {
	c := &cluster{routes: make(map[string]postgres.Route), replicaURL: replicaURL}
	dialer, err := postgres.NewDialer(firstURL, postgres.WithTransactionScope(c.scope), postgres.WithRoute(c.route))
	if err != nil {
		return nil, err
	}
	c.login, c.routes[first] = dialer.Details().Auth, postgres.Route{Database: dialer.Details().Database}
	c.pool, err = connectionpool.New(dialer, config)
	if err != nil {
		return nil, err
	}
	if secondURL != "" {
		if err := c.addSecond(ctx, secondURL); err != nil {
			return nil, errors.Join(err, c.pool.Close())
		}
	}
	s := newService(c.pool, c.login)
	s.mux.Handle("PUT /{tenant}", c.admin(c.onboard))
	if secondURL != "" {
		s.mux.Handle("POST /{tenant}/move", c.admin(c.move))
	}
	return s, nil
}

// addSecond learns which tenants have moved in earlier runs.
func (c *cluster) addSecond(ctx context.Context, url string) error {
	dialer, err := postgres.NewDialer(url)
	if err != nil {
		return err
	}
	c.routes[second] = postgres.Route{ConnString: url, Database: dialer.Details().Database}
	rows, _ := c.on(second).Query(ctx, "SELECT nspname FROM pg_namespace WHERE starts_with(nspname, $1)", schemaPrefix)
	schemas, err := pgx.CollectRows(rows, pgx.RowTo[string])
	for _, schema := range schemas {
		c.moved.Store(strings.TrimPrefix(schema, schemaPrefix), true)
	}
	return err
}

func (c *cluster) home(tenant string) string {
	if _, moved := c.moved.Load(tenant); moved {
		return second
	}
	return first
}

func (c *cluster) scope(_ context.Context, d connectionpool.Details) postgres.Scope {
	if d.Database == first || d.Database == second {
		return postgres.Scope{}
	}
	return postgres.Scope{Database: c.home(d.Database), Schemas: []string{schemaPrefix + d.Database, "public"}}
}

// route is given the name of the shared database, and not the tenant's.
func (c *cluster) route(ctx context.Context, d connectionpool.Details) (postgres.Route, error) {
	route := c.routes[d.Database]
	if d.Database == first && connectionpool.Target(ctx) == "replica" {
		route.ConnString = c.replicaURL // an empty one means the dialer's own
	}
	return route, nil
}

// on returns a server's database with no scope, or else a tenant's.
func (c *cluster) on(name string) *postgres.DB { return postgres.NewDB(c.pool, c.login, name) }

// admin makes a handler that runs one change at a time.
func (c *cluster) admin(change func(ctx context.Context, tenant string) error) handler {
	return func(_ http.ResponseWriter, r *http.Request) error {
		c.changing.Lock()
		defer c.changing.Unlock()
		return change(r.Context(), r.PathValue("tenant"))
	}
}

func schemaOf(tenant string) string { return pgx.Identifier{schemaPrefix + tenant}.Sanitize() }

func createTables(ctx context.Context, tx pgx.Tx, tenant string) error {
	if _, err := tx.Exec(ctx, "CREATE SCHEMA IF NOT EXISTS "+schemaOf(tenant)); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, "CREATE TABLE IF NOT EXISTS "+schemaOf(tenant)+".notes (text text)")
	return err
}

func (c *cluster) onboard(ctx context.Context, tenant string) error {
	return pgx.BeginFunc(ctx, c.on(c.home(tenant)), func(tx pgx.Tx) error { return createTables(ctx, tx, tenant) })
}

// move takes a tenant to the second server. Its requests wait meanwhile, and none fails.
func (c *cluster) move(ctx context.Context, tenant string) error {
	if _, err := c.on(tenant).Exec(ctx, "SELECT"); err != nil || c.home(tenant) == second {
		return err // there is no such tenant, or nothing to do
	}
	resume, err := c.pool.Pause(ctx, tenant)
	if err != nil {
		return err
	}
	defer resume()
	if err := c.copyToSecond(ctx, tenant); err != nil {
		return err
	}
	c.moved.Store(tenant, true) // the scope function now names the second server
	_, err = c.on(first).Exec(ctx, "DROP SCHEMA "+schemaOf(tenant)+" CASCADE")
	return err
}

// copyToSecond stands in for pg_dump, or for the end of a logical replication.
func (c *cluster) copyToSecond(ctx context.Context, tenant string) error {
	rows, _ := c.on(first).Query(ctx, "SELECT text FROM "+schemaOf(tenant)+".notes")
	notes, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil {
		return err
	}
	return pgx.BeginFunc(ctx, c.on(second), func(tx pgx.Tx) error {
		if err := createTables(ctx, tx, tenant); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, "INSERT INTO "+schemaOf(tenant)+".notes SELECT unnest($1::text[])", notes)
		return err
	})
}
