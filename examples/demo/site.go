package main

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
	"github.com/connectionpool/connectionpool/sqlite"
)

// A site is where the tenants live.
type site struct {
	name     string
	dialer   connectionpool.Dialer
	tenants  []connectionpool.Details
	setUp    func(context.Context) error
	tearDown func() error
}

func newSite(layout, server string, names []string) (*site, error) {
	if layout == "files" {
		return sqliteSite(names)
	}
	return postgresSite(layout, server, names)
}

func sqliteSite(names []string) (*site, error) {
	dir, err := os.MkdirTemp("", "connectionpool-demo-")
	if err != nil {
		return nil, err
	}
	s := &site{name: "SQLite files", setUp: func(context.Context) error { return nil }, tearDown: func() error { return os.RemoveAll(dir) }}
	for _, name := range names {
		s.tenants = append(s.tenants, connectionpool.Details{Database: name})
	}
	s.dialer, err = sqlite.NewDialer(dir, sqlite.WithParams("_time_format=sqlite"))
	return s, err
}

// startPostgres returns a superuser's connection string for a new server.
func startPostgres() (connString string, stop func(), err error) {
	pg, err := testdb.StartPostgres()
	if err != nil {
		return "", nil, err
	}
	admin := connectionpool.Auth{User: "postgres", Password: rand.Text()}
	if err := pg.SetPassword(admin); err != nil {
		pg.Stop()
		return "", nil, err
	}
	return testdb.PostgresDSN(pg.ConnString(), connectionpool.Details{Auth: admin, Database: "postgres"}), pg.Stop, nil
}

// postgresSite splices names and passwords into statements, which take no
// arguments. All were made in this program, of letters, digits and '_'.
func postgresSite(layout, server string, names []string) (*site, error) {
	prefix := "demo_" + strings.ToLower(rand.Text()[:6])
	s := &site{name: "PostgreSQL " + layout}
	shared := connectionpool.Details{Auth: connectionpool.Auth{User: prefix, Password: rand.Text()}, Database: prefix}
	for _, name := range names {
		t := connectionpool.Details{Auth: shared.Auth, Database: name}
		if layout == "databases" {
			t.Database = prefix + "_" + name
			t.Auth = connectionpool.Auth{User: t.Database, Password: rand.Text()}
		}
		s.tenants = append(s.tenants, t)
	}
	databases, opts := s.tenants, []postgres.Option(nil)
	if layout == "schemas" {
		databases = []connectionpool.Details{shared}
		opts = append(opts, postgres.WithScope(func(d connectionpool.Details) postgres.Scope {
			return postgres.Scope{Database: shared.Database, Schemas: []string{d.Database}}
		}))
	}

	var err error
	s.dialer, err = postgres.NewDialer(server, opts...)
	if err != nil {
		return nil, err
	}
	admin, err := sql.Open("pgx", server)
	if err != nil {
		return nil, err
	}
	var undo []string
	s.setUp = func(ctx context.Context) error {
		for _, d := range databases {
			undo = append(undo, "DROP ROLE IF EXISTS "+d.Auth.User, "DROP DATABASE IF EXISTS "+d.Database)
			if _, err := admin.ExecContext(ctx, "CREATE ROLE "+d.Auth.User+" LOGIN PASSWORD '"+d.Auth.Password+"'"); err != nil {
				return err
			}
			if _, err := admin.ExecContext(ctx, "CREATE DATABASE "+d.Database+" OWNER "+d.Auth.User); err != nil {
				return err
			}
		}
		if layout == "schemas" {
			return createSchemas(ctx, server, shared, names)
		}
		return nil
	}
	s.tearDown = func() (err error) {
		for _, statement := range slices.Backward(undo) {
			_, dropErr := admin.Exec(statement)
			err = errors.Join(err, dropErr)
		}
		return errors.Join(err, admin.Close())
	}
	return s, nil
}

func createSchemas(ctx context.Context, server string, in connectionpool.Details, schemas []string) error {
	dialer, err := postgres.NewDialer(server)
	if err != nil {
		return err
	}
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 1})
	if err != nil {
		return err
	}
	defer pool.Close()
	for _, schema := range schemas {
		if _, err := pool.Exec(ctx, in.Auth, in.Database, fmt.Sprint("CREATE SCHEMA ", schema)); err != nil {
			return err
		}
	}
	return nil
}
