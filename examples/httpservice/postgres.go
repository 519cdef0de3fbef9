package main

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/postgres"
)

// The pool knows the two servers' databases by these names, which no tenant can have.
const first, second = "server 1", "server 2"

// schemaPrefix keeps tenants away from other schemas, such as public.
const schemaPrefix = "tenant_"

// A cluster knows where each tenant lives, and adds and moves tenants.
type cluster struct {
	pool       *connectionpool.ConnectionPool
	member     *fleet.Member
	login      connectionpool.Auth
	routes     map[string]postgres.Route
	replicaURL string // of the first server, or ""

	moved sync.Map // has the name of each tenant on the second server
}

func onPostgres(ctx context.Context, firstURL, replicaURL, secondURL string) (*service, error) {
	c := &cluster{routes: make(map[string]postgres.Route), replicaURL: replicaURL}
	dialer, err := postgres.NewDialer(firstURL, postgres.WithTransactionScope(c.scope), postgres.WithRoute(c.route))
	if err != nil {
		return nil, err
	}
	c.login, c.routes[first] = dialer.Details().Auth, postgres.Route{Database: dialer.Details().Database}
	if secondURL != "" {
		other, err := postgres.NewDialer(secondURL)
		if err != nil {
			return nil, err
		}
		c.routes[second] = postgres.Route{ConnString: secondURL, Database: other.Details().Database}
	}
	c.pool, err = connectionpool.New(dialer, config)
	if err != nil {
		return nil, err
	}
	c.member, err = fleet.Join(ctx, c.pool, fleet.Config{Name: "notes", Budget: 30, ConnString: firstURL})
	if err != nil {
		return nil, errors.Join(err, c.pool.Close())
	}
	if secondURL != "" {
		c.member.BeforeResume(c.reload)
		if err := c.reload(ctx, ""); err != nil {
			return nil, errors.Join(err, c.member.Close())
		}
	}
	s := newService(c.pool, c.login)
	s.closer = c.member
	s.mux.Handle("PUT /{tenant}", admin(c.onboard))
	if secondURL != "" {
		s.mux.Handle("POST /{tenant}/move", admin(c.move))
	}
	return s, nil
}

// reload learns which tenants have moved: those that have a schema on the second server.
func (c *cluster) reload(ctx context.Context, _ string) error {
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

func admin(change func(ctx context.Context, tenant string) error) handler {
	return func(_ http.ResponseWriter, r *http.Request) error { return change(r.Context(), r.PathValue("tenant")) }
}

func schemaOf(tenant string) string { return pgx.Identifier{schemaPrefix + tenant}.Sanitize() }

func createTables(tenant string) string {
	return "CREATE SCHEMA " + schemaOf(tenant) + " CREATE TABLE notes (text text)"
}

func (c *cluster) onboard(ctx context.Context, tenant string) error {
	_, err := c.on(c.home(tenant)).Exec(ctx, createTables(tenant))
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == "42P06" {
		return nil // it is there already
	}
	return err
}

// move takes a tenant to the second server. Its requests wait meanwhile, in every process, and none fails.
func (c *cluster) move(ctx context.Context, tenant string) error {
	if _, err := c.on(tenant).Exec(ctx, "SELECT"); err != nil || c.home(tenant) == second {
		return err // there is no such tenant, or nothing to do
	}
	resume, err := c.member.Pause(ctx, tenant)
	if err != nil {
		return err
	}
	defer resume() // each process then reloads
	// A process that is cut off has not heard of the pause. Its writes must fail, or they would be lost.
	if _, err := c.on(first).Exec(ctx, "ALTER TABLE "+schemaOf(tenant)+".notes ADD CHECK (false) NOT VALID"); err != nil {
		return err
	}
	if err := c.copyToSecond(ctx, tenant); err != nil {
		return err
	}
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
		if _, err := tx.Exec(ctx, createTables(tenant)); err != nil { // which fails if another move has come first
			return err
		}
		_, err := tx.Exec(ctx, "INSERT INTO "+schemaOf(tenant)+".notes SELECT unnest($1::text[])", notes)
		return err
	})
}
