package main

import (
	"context"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/sqlite"
)

func onSQLite(dir string) (*service, error) {
	files, err := sqlite.NewDialer(dir, sqlite.MustExist(), sqlite.WithParams("_time_format=sqlite"), sqlite.WithAfterConnect(
		func(_ context.Context, _ connectionpool.Details, exec func(string, ...any) error) error {
			return exec("CREATE TABLE IF NOT EXISTS notes (text TEXT)")
		}))
	if err != nil {
		return nil, err
	}
	pool, err := connectionpool.New(files, config)
	if err != nil {
		return nil, err
	}
	s := newService(pool, connectionpool.Auth{})
	s.mux.Handle("PUT /{tenant}", admin(files.Create))
	return s, nil
}
