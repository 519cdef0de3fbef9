// Quickstart is the shortest whole program. It needs no server.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/sqlite"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	dialer, err := sqlite.NewDialer("tenants") // or postgres.NewDialer(url), or mysql.NewDialer(dsn)
	if err != nil {
		return err
	}
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 20})
	if err != nil {
		return err
	}
	defer pool.Close()

	auth := connectionpool.Auth{User: "acme", Password: "secret"}
	var answer int
	if err := pool.QueryRow(ctx, auth, "acme_db", "SELECT 6 * $1", 7).Scan(&answer); err != nil {
		return err
	}
	fmt.Println(answer)
	return nil
}
