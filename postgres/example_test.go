package postgres_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"log"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/postgres"
)

func ExampleNewDialer() {
	homes := map[string]postgres.Route{
		"acme": {ConnString: "postgres://eu.example.com?sslmode=verify-full", Database: "tenant_17"},
	}
	dialer, err := postgres.NewDialer("postgres://db.example.com?sslmode=verify-full",
		postgres.WithRoute(func(_ context.Context, d connectionpool.Details) (postgres.Route, error) {
			return homes[d.Database], nil // the zero Route changes nothing
		}),
		postgres.WithAfterConnect(func(ctx context.Context, d connectionpool.Details, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, "SELECT set_config('application_name', $1, false)", d.Database)
			return err
		}))
	if err != nil {
		log.Fatal(err)
	}
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 20, MaxPerDetails: 10, Reserve: 3})
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()
}

// withPgx gives fn pgx's own connection, for COPY or LISTEN.
func withPgx(conn *sql.Conn, fn func(*pgx.Conn) error) error {
	return conn.Raw(func(c any) error {
		raw, ok := c.(interface{ Unwrap() driver.Conn }).Unwrap().(*stdlib.Conn)
		if !ok {
			return errors.New("no connection") // Unwrap gave nil
		}
		return fn(raw.Conn())
	})
}
