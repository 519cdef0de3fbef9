package main

import (
	"context"
	"database/sql/driver"
	"slices"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/sqlite"
)

// sqliteTenants is a fixed list, since the dialer would create a file for any name.
var sqliteTenants = []string{"acme", "globex", "initech"}

func onSQLite(dir string) (*service, error) {
	files, err := sqlite.NewDialer(dir, sqlite.WithParams("_time_format=sqlite"), sqlite.WithAfterConnect(
		func(_ context.Context, _ connectionpool.Details, exec func(string, ...any) error) error {
			return exec("CREATE TABLE IF NOT EXISTS notes (text TEXT)")
		}))
	if err != nil {
		return nil, err
	}
	pool, err := connectionpool.New(connectionpool.DialerFunc(func(ctx context.Context, d connectionpool.Details) (driver.Conn, error) {
		if !slices.Contains(sqliteTenants, d.Database) {
			return nil, connectionpool.ErrUnknownTenant
		}
		return files.Dial(ctx, d)
	}), config)
	if err != nil {
		return nil, err
	}
	return newService(pool, connectionpool.Auth{}), nil
}
