// Package recipes is the code of docs/tenants.md: one process of a service whose tenants live on two servers.
// examples/tasks runs it in each layout, and the integration module runs it in several processes.
package recipes

import (
	"cmp"
	"context"
	"errors"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/postgres"
)

// A Layout is what each tenant has.
type Layout string

// The layouts.
const (
	Databases Layout = "databases"
	Schemas   Layout = "schemas"
	Rows      Layout = "rows"
)

// The pool knows each server's shared database by one of these names, which no tenant may have.
const (
	First  = "server 1"
	Second = "server 2"
)

// Directory makes the table that says where each tenant lives, and on which server a move has yet to remove
// its old copy. It is in the first server's shared database.
const Directory = `CREATE SCHEMA directory
	CREATE TABLE homes (tenant text PRIMARY KEY, server text NOT NULL, old_copy text NOT NULL DEFAULT '')`

// Config is the same in every process.
type Config struct {
	Layout   Layout
	Servers  map[string]string // the connection strings of First and Second
	Shared   string            // the name of the shared database on both
	App      connectionpool.Auth
	Operator connectionpool.Auth // which may create databases, and has BYPASSRLS
	Fleet    fleet.Config
}

// A Service is one process.
type Service struct {
	Config
	Pool   *connectionpool.ConnectionPool
	Member *fleet.Member
	homes  sync.Map // from a tenant's name to its server's
}

// Start joins the fleet. Close the Member to stop.
func Start(ctx context.Context, cfg Config) (*Service, error) {
	s := &Service{Config: cfg}
	dialer, err := postgres.NewDialer(cfg.Servers[First], postgres.WithRoute(s.route), postgres.WithTransactionScope(s.scope))
	if err != nil {
		return nil, err
	}
	s.Pool, err = connectionpool.New(dialer, connectionpool.Config{MaxConnections: 20, MaxPerDetails: 10})
	if err != nil {
		return nil, err
	}
	s.Member, err = fleet.Join(ctx, s.Pool, cfg.Fleet)
	if err != nil {
		return nil, errors.Join(err, s.Pool.Close())
	}
	s.Member.BeforeResume(s.reload)
	if err := s.reload(ctx, ""); err != nil {
		return nil, errors.Join(err, s.Member.Close())
	}
	return s, nil
}

// reload learns where a tenant lives, or all of them if name is empty.
func (s *Service) reload(ctx context.Context, name string) error {
	rows, _ := s.directory().Query(ctx, "SELECT tenant, server FROM directory.homes WHERE $1 IN (tenant, '')", name)
	var tenant, server string
	if name != "" {
		s.homes.Delete(name) // it may have left
	}
	_, err := pgx.ForEachRow(rows, []any{&tenant, &server}, func() error {
		s.homes.Store(tenant, server)
		return nil
	})
	return err
}

func (s *Service) directory() *postgres.DB { return postgres.NewDB(s.Pool, s.Operator, First) }

// home returns a tenant's server. New ones are on the first.
func (s *Service) home(name string) string {
	if server, known := s.homes.Load(name); known {
		return server.(string)
	}
	return First
}

func (s *Service) isServer(name string) bool { return s.Servers[name] != "" }

func (s *Service) scope(_ context.Context, d connectionpool.Details) postgres.Scope {
	switch {
	case s.Layout == Databases || s.isServer(d.Database):
		return postgres.Scope{}
	case s.Layout == Schemas:
		return postgres.Scope{Database: s.home(d.Database), Schemas: []string{d.Database}}
	}
	return postgres.Scope{Database: s.home(d.Database), Settings: map[string]string{"app.tenant": d.Database}}
}

// route sends a call to its target, if it has one. That is how a move reaches both of a tenant's places.
func (s *Service) route(ctx context.Context, d connectionpool.Details) (postgres.Route, error) {
	target := connectionpool.Target(ctx)
	if s.isServer(d.Database) {
		return postgres.Route{ConnString: s.Servers[cmp.Or(target, d.Database)], Database: s.Shared}, nil
	}
	return postgres.Route{ConnString: s.Servers[cmp.Or(target, s.home(d.Database))]}, nil
}
