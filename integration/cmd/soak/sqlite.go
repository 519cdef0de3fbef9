package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/sqlite"
)

type sqliteFiles struct{}

func (sqliteFiles) tenants() []connectionpool.Details   { return withOwnDatabases() }
func (sqliteFiles) sql(statement string) string         { return statement }
func (sqliteFiles) stray(connectionpool.Details) string { return "" }

// doom breaks the key that every table has.
func (sqliteFiles) doom() string { return "INSERT OR ROLLBACK INTO storms (rowid, hits) VALUES (1, 0)" }

// soakSQLite runs the callers on files. There is no server or link to break, so the only faults are the callers' own:
// their timeouts, their forgotten rows, and the transactions that they doom.
func soakSQLite(ctx context.Context, length time.Duration, r *report) (err error) {
	dir, err := os.MkdirTemp("", "soak")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	dialer, err := sqlite.NewDialer(dir)
	if err != nil {
		return err
	}
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: firstCap, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, pool.Close()) }()

	var files sqliteFiles
	for _, d := range files.tenants() {
		for _, statement := range tables {
			if _, err := pool.Exec(ctx, d.Auth, d.Database, statement); err != nil {
				return err
			}
		}
	}
	w, err := newWork(ctx, files, pool)
	if err != nil {
		return err
	}
	fmt.Printf("SQLite: %d tenants and %d callers, for %v\n", len(w.tenants), callerCount, length)
	working, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	stop := w.start(working)
	<-working.Done()
	stop()
	return w.audit(ctx, r)
}
