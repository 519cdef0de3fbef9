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
	dialer, err := sqlite.NewDialer("tenants", sqlite.WithParams("_time_format=sqlite")) // or postgres.NewDialer, mysql.NewDialer
	if err != nil {
		return err
	}
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 20})
	if err != nil {
		return err
	}
	defer pool.Close()

	var answer int
	auth := connectionpool.Auth{User: "acme", Password: "secret"}
	err = pool.QueryRow(ctx, auth, "acme_db", "SELECT 6 * $1", 7).Scan(&answer)
	if err == nil {
		fmt.Println(answer)
	}
	return err
}
