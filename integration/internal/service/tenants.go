// Package service is the code of docs/tenants.md, and a process that runs it for the tests.
// It uses only the public API, so that it can also be built against an earlier release.
package service

import (
	"context"
	"database/sql"
	"fmt"
	"hash/crc32"
	"io/fs"
	"slices"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"

	"github.com/connectionpool/connectionpool"
)

// A Service has a login and a database for each customer.
type Service struct {
	Pool  *connectionpool.ConnectionPool
	Admin connectionpool.Auth // has CREATEROLE and CREATEDB, and owns the customers' tables
	// These are the pool's methods or, where there are several processes, the fleet member's.
	Pause, Suspend func(ctx context.Context, db string) (resume func(), err error)
}

// quote returns a customer's name as an identifier, if PostgreSQL would take it as it stands.
func quote(name string) (string, error) {
	switch {
	case name == "" || len(name) > 63 || strings.ContainsRune(name, 0): // the server cuts a longer name short
		return "", fmt.Errorf("the name %q must have 1 to 63 bytes, and no zero byte", name)
	case strings.HasPrefix(name, "pg_") || slices.Contains([]string{"postgres", "template0", "template1", "public", "none"}, name):
		return "", fmt.Errorf("the name %q is reserved", name)
	}
	return pgx.Identifier{name}.Sanitize(), nil
}

// SignUp gives a customer a login and a database, which both have its name.
func (s *Service) SignUp(ctx context.Context, name, password string) error {
	quoted, err := quote(name)
	if err != nil {
		return err
	}
	for _, step := range []struct{ db, statement string }{
		{"postgres", "CREATE ROLE %s"},
		{"postgres", "CREATE DATABASE %s ALLOW_CONNECTIONS false"},
		{"postgres", "REVOKE CONNECT ON DATABASE %s FROM PUBLIC"},
		{"postgres", "GRANT CONNECT ON DATABASE %[1]s TO %[1]s"},
		{"postgres", "ALTER DATABASE %s ALLOW_CONNECTIONS true"},
		{name, "ALTER DEFAULT PRIVILEGES GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO %s"},
		{name, "ALTER DEFAULT PRIVILEGES GRANT USAGE ON SEQUENCES TO %s"},
	} {
		if _, err := s.Pool.Exec(ctx, s.Admin, step.db, fmt.Sprintf(step.statement, quoted)); err != nil {
			return err
		}
	}
	// ALTER ROLE takes no arguments, so the server quotes the password itself.
	return s.Pool.WithDB(ctx, s.Admin, name, func(db *sql.DB) error {
		_, err := db.ExecContext(ctx, `CREATE PROCEDURE pg_temp.allow_login(name text, password text) LANGUAGE plpgsql
			AS $$ BEGIN EXECUTE format('ALTER ROLE %I LOGIN PASSWORD %L', name, password); END $$`)
		if err == nil {
			_, err = db.ExecContext(ctx, "CALL pg_temp.allow_login($1, $2)", name, password)
		}
		return err
	})
}

// Migrate may run in any number of processes at once.
func (s *Service) Migrate(ctx context.Context, tenants []connectionpool.Details, files fs.FS) error {
	return s.Pool.Each(ctx, tenants, 4, func(ctx context.Context, d connectionpool.Details) error {
		// Each tenant has a key of its own, so that tenants that share a database do not wait for each other.
		locker, err := lock.NewPostgresSessionLocker(lock.WithLockID(int64(crc32.ChecksumIEEE([]byte(d.Database)))), lock.WithLockTimeout(1, 600))
		if err != nil {
			return err
		}
		return s.Pool.WithDB(ctx, s.Admin, d.Database, func(db *sql.DB) error {
			tool, err := goose.NewProvider(goose.DialectPostgres, db, files, goose.WithSessionLocker(locker))
			if err == nil {
				_, err = tool.Up(ctx)
			}
			return err
		})
	})
}

// CountOrders returns a count for each tenant that has answered, and an error that names the others.
func (s *Service) CountOrders(ctx context.Context, tenants []connectionpool.Details) (map[string]int, error) {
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

// Offboard removes a customer's database and login.
func (s *Service) Offboard(ctx context.Context, name string) error {
	quoted, err := quote(name)
	if err != nil {
		return err
	}
	resume, err := s.Suspend(ctx, name)
	if err != nil {
		return err
	}
	defer resume()
	if _, err = s.Pool.Exec(ctx, s.Admin, "postgres", "DROP DATABASE IF EXISTS "+quoted); err == nil {
		_, err = s.Pool.Exec(ctx, s.Admin, "postgres", "DROP ROLE IF EXISTS "+quoted)
	}
	return err
}
