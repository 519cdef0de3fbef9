package recipes

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/postgres"
)

// A Migration brings a tenant's tables up to date, and does nothing if they are.
type Migration func(ctx context.Context, db *sql.DB) error

// on runs fn with all rows in sight, where the server keeps a tenant's tables.
func (s *Service) on(ctx context.Context, server, name string, fn func(*sql.DB) error) error {
	if s.Layout == Rows {
		name = server
	}
	return postgres.WithAllRows(connectionpool.WithTarget(ctx, server), s.Pool, s.Operator, name, fn)
}

// admin runs a statement about a database or a schema.
func (s *Service) admin(ctx context.Context, server, statement, name string) error {
	_, err := s.Pool.Exec(ctx, s.Operator, server, fmt.Sprintf(statement, pgx.Identifier{name}.Sanitize()))
	return err
}

// SignUp adds a tenant. It may be run again after a failure.
func (s *Service) SignUp(ctx context.Context, name string, migrate Migration) error {
	if err := s.create(ctx, s.home(name), name, migrate); err != nil {
		return err
	}
	_, err := s.directory().Exec(ctx, "INSERT INTO directory.homes VALUES ($1, $2) ON CONFLICT DO NOTHING", name, First)
	return err
}

// create makes a tenant's place on a server, unless it is there.
func (s *Service) create(ctx context.Context, server, name string, migrate Migration) (err error) {
	switch s.Layout {
	case Databases:
		err = s.admin(ctx, server, "CREATE DATABASE %s", name)
	case Schemas:
		err = s.admin(ctx, server, "CREATE SCHEMA %[1]s; GRANT USAGE ON SCHEMA %[1]s TO "+pgx.Identifier{s.App.User}.Sanitize(), name)
	}
	if err != nil && !existsAlready(err) {
		return err
	}
	return s.on(ctx, server, name, func(db *sql.DB) error {
		if err := underLock(ctx, db, migrate); err != nil {
			return err
		}
		return s.forEachTable(ctx, db, "DROP TRIGGER IF EXISTS %1$I ON %2$I", name) // it may have been here before
	})
}

func existsAlready(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && (pgErr.Code == "42P04" || pgErr.Code == "42P06" || pgErr.Code == "23505")
}

// underLock runs migrate while no other process runs one in the same schema.
func underLock(ctx context.Context, db *sql.DB, migrate Migration) error {
	conn, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close() // the lock goes when WithAllRows closes its sessions
	// To wait inside the server would block the other's CREATE INDEX CONCURRENTLY.
	const lock = "SELECT pg_try_advisory_lock(hashtextextended('migration of ' || current_schema(), 0))"
	for locked := false; ; time.Sleep(50 * time.Millisecond) {
		if err := conn.QueryRowContext(ctx, lock).Scan(&locked); err != nil {
			return err
		} else if locked {
			return migrate(ctx, db)
		}
	}
}

// tenants lists all tenants, under one login.
func (s *Service) tenants(ctx context.Context, auth connectionpool.Auth) ([]connectionpool.Details, error) {
	rows, _ := s.directory().Query(ctx, "SELECT tenant FROM directory.homes ORDER BY tenant")
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (connectionpool.Details, error) {
		d := connectionpool.Details{Auth: auth}
		return d, row.Scan(&d.Database)
	})
}

// MigrateAll may run in any number of processes at once.
func (s *Service) MigrateAll(ctx context.Context, migrate Migration) error {
	places, err := s.tenants(ctx, s.Operator)
	if err != nil {
		return err
	}
	if s.Layout == Rows { // the tenants of a server share its tables
		places = []connectionpool.Details{{Auth: s.Operator, Database: First}, {Auth: s.Operator, Database: Second}}
	}
	return s.Pool.Each(ctx, places, 4, func(ctx context.Context, d connectionpool.Details) error {
		return postgres.WithAllRows(ctx, s.Pool, d.Auth, d.Database, func(db *sql.DB) error {
			return underLock(ctx, db, migrate)
		})
	})
}

// CountOrders returns the counts that it could get, beside the error of those that it could not.
func (s *Service) CountOrders(ctx context.Context) (map[string]int, error) {
	tenants, err := s.tenants(ctx, s.App)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	counts := make(map[string]int)
	return counts, s.Pool.Each(ctx, tenants, 4, func(ctx context.Context, d connectionpool.Details) error {
		var n int
		if err := s.Pool.QueryRow(ctx, d.Auth, d.Database, "SELECT count(*) FROM orders").Scan(&n); err != nil {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		counts[d.Database] = n
		return nil
	})
}

// Offboard removes a tenant and its data.
func (s *Service) Offboard(ctx context.Context, name string) error {
	resume, err := s.Member.Suspend(ctx, name)
	if err != nil {
		return err
	}
	defer resume()
	for server := range s.Servers { // a move that has failed may have left a copy
		if err := s.remove(ctx, server, name); err != nil {
			return err
		}
	}
	_, err = s.directory().Exec(ctx, "DELETE FROM directory.homes WHERE tenant = $1", name)
	return err
}

// remove deletes what a server has of a tenant.
func (s *Service) remove(ctx context.Context, server, name string) error {
	switch s.Layout {
	case Databases:
		return s.admin(ctx, server, "DROP DATABASE IF EXISTS %s WITH (FORCE)", name)
	case Schemas:
		return s.admin(ctx, server, "DROP SCHEMA IF EXISTS %s CASCADE", name)
	}
	return s.on(ctx, server, name, func(db *sql.DB) error {
		if err := s.closeToWrites(ctx, db, name); err != nil {
			return err
		}
		return s.forEachTable(ctx, db, "DELETE FROM %2$I WHERE tenant = %1$L", name)
	})
}
