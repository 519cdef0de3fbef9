// Package connectionpool shares one hard cap on database connections among any
// number of logins and databases, over any database/sql driver.
//
// This whole program needs no server. It keeps each database as a SQLite file in the folder "tenants":
//
//	package main
//
//	import (
//		"context"
//		"fmt"
//		"log"
//
//		"github.com/connectionpool/connectionpool"
//		"github.com/connectionpool/connectionpool/sqlite"
//	)
//
//	func main() {
//		if err := run(context.Background()); err != nil {
//			log.Fatal(err)
//		}
//	}
//
//	func run(ctx context.Context) error {
//		dialer, err := sqlite.NewDialer("tenants") // or postgres.NewDialer(url), or mysql.NewDialer(dsn)
//		if err != nil {
//			return err
//		}
//		pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 20})
//		if err != nil {
//			return err
//		}
//		defer pool.Close()
//
//		auth := connectionpool.Auth{User: "acme", Password: "secret"}
//		var answer int
//		if err := pool.QueryRow(ctx, auth, "acme_db", "SELECT 6 * $1", 7).Scan(&answer); err != nil {
//			return err
//		}
//		fmt.Println(answer)
//		return nil
//	}
//
// A [Dialer] opens the connections. The packages postgres, mysql and sqlite each provide one, and
// [DriverDialer] makes one from any registered driver.
//
// Each call of a [ConnectionPool] names a tenant, which is a login and a database, and returns the ordinary
// types of database/sql. When tenants want more connections than the cap, they share it fairly.
// For code that needs a *sql.DB, such as an ORM, use [ConnectionPool.DB] or [ConnectionPool.DBFunc].
//
// Behind the pool stands a [ConnectionManager]: one goroutine that decides who
// gets which connection. It knows nothing of SQL, and can pool anything that
// has a Close method.
//
// The manual begins with docs/guide.md in the repository, and docs/glossary.md defines its words.
package connectionpool
