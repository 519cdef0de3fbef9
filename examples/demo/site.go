package main

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/connectionpool/connectionpool"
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

func newSite(server string, n int) (*site, error) {
	prefix := "demo_" + strings.ToLower(rand.Text()[:6])
	tenants := make([]connectionpool.Details, n)
	for i := range tenants {
		name := fmt.Sprintf("%s_%d", prefix, i)
		tenants[i] = connectionpool.Details{Auth: connectionpool.Auth{User: name, Password: rand.Text()}, Database: name}
	}
	if server == "" {
		return sqliteSite(tenants)
	}
	return postgresSite(server, tenants)
}

func sqliteSite(tenants []connectionpool.Details) (*site, error) {
	dir, err := os.MkdirTemp("", "connectionpool-demo-")
	if err != nil {
		return nil, err
	}
	dialer, err := sqlite.NewDialer(dir)
	return &site{
		name: "SQLite", dialer: dialer, tenants: tenants,
		setUp:    func(context.Context) error { return nil },
		tearDown: func() error { return os.RemoveAll(dir) },
	}, err
}

func postgresSite(server string, tenants []connectionpool.Details) (*site, error) {
	dialer, err := postgres.NewDialer(server)
	if err != nil {
		return nil, err
	}
	admin, err := sql.Open("pgx", server)
	if err != nil {
		return nil, err
	}
	// These statements take no arguments. The names and passwords in them were
	// made above, of letters, digits and '_'.
	made := 0
	setUp := func(ctx context.Context) error {
		for _, t := range tenants {
			if _, err := admin.ExecContext(ctx, "CREATE ROLE "+t.Auth.User+" LOGIN PASSWORD '"+t.Auth.Password+"'"); err != nil {
				return err
			}
			made++
			if _, err := admin.ExecContext(ctx, "CREATE DATABASE "+t.Database+" OWNER "+t.Auth.User); err != nil {
				return err
			}
		}
		return nil
	}
	tearDown := func() (err error) {
		for _, t := range tenants[:made] {
			_, databaseErr := admin.Exec("DROP DATABASE IF EXISTS " + t.Database)
			_, roleErr := admin.Exec("DROP ROLE " + t.Auth.User)
			err = errors.Join(err, databaseErr, roleErr)
		}
		return errors.Join(err, admin.Close())
	}
	return &site{name: "PostgreSQL", dialer: dialer, tenants: tenants, setUp: setUp, tearDown: tearDown}, nil
}
