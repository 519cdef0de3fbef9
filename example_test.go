package connectionpool_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log"
	"net"
	"net/url"
	"os"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/sqlite"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// examplePool returns a pool over a temporary folder of SQLite files.
func examplePool(cfg connectionpool.Config) (pool *connectionpool.ConnectionPool, cleanUp func()) {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	dialer, err := sqlite.NewDialer(dir, sqlite.WithParams("_time_format=sqlite"))
	check(err)
	pool, err = connectionpool.New(dialer, cfg)
	check(err)
	return pool, func() { check(errors.Join(pool.Close(), os.RemoveAll(dir))) }
}

var auth = connectionpool.Auth{User: "app", Password: "secret"}

func Example() {
	ctx := context.Background()
	pool, cleanUp := examplePool(connectionpool.Config{MaxConnections: 2})
	defer cleanUp()

	for _, db := range []string{"acme", "globex", "initech"} {
		_, err := pool.Exec(ctx, auth, db, "CREATE TABLE orders (item TEXT)")
		check(err)
	}
	fmt.Println(pool)
	fmt.Println("evicted:", pool.Stats().Closed.Evicted)
	// Output:
	// connectionpool: cap 2, 0 in use, 2 idle, 0 waiting
	// evicted: 1
}

func ExampleConnectionPool_Query() {
	pool, cleanUp := examplePool(connectionpool.Config{MaxConnections: 2})
	defer cleanUp()

	rows, err := pool.Query(context.Background(), auth, "acme", "VALUES (?), (?)", "anvil", "rocket")
	check(err)
	defer rows.Close()
	for rows.Next() {
		var item string
		check(rows.Scan(&item))
		fmt.Println(item)
	}
	check(rows.Err())
	// Output:
	// anvil
	// rocket
}

func ExampleConnectionPool_WithTx() {
	ctx := context.Background()
	pool, cleanUp := examplePool(connectionpool.Config{MaxConnections: 2})
	defer cleanUp()

	err := pool.WithTx(ctx, auth, "acme", nil, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, "CREATE TABLE orders (item TEXT)"); err != nil {
			return err
		}
		return errors.New("changed my mind")
	})
	var tables int
	check(pool.QueryRow(ctx, auth, "acme", "SELECT count(*) FROM sqlite_master").Scan(&tables))
	fmt.Println(err, tables)
	// Output: changed my mind 0
}

func ExampleConnectionPool_DB() {
	pool, cleanUp := examplePool(connectionpool.Config{MaxConnections: 1})
	defer cleanUp()

	db := pool.DB(auth, "acme")
	defer db.Close()
	double, err := db.Prepare("SELECT 2 * ?")
	check(err)
	defer double.Close()

	check(pool.Ping(context.Background(), auth, "globex")) // evicts acme's connection
	var n int
	check(double.QueryRow(21).Scan(&n))
	fmt.Println(n)
	// Output: 42
}

func ExampleConnectionPool_Drain() {
	ctx := context.Background()
	pool, cleanUp := examplePool(connectionpool.Config{MaxConnections: 4})
	defer cleanUp()
	check(pool.SetMinConnections(ctx, auth, "globex", 2))
	check(pool.Ping(ctx, auth, "acme"))

	err := pool.Drain(ctx, func(d connectionpool.Details) bool { return d.Database == "acme" })
	check(err)

	for _, d := range pool.StatsByDetails() {
		fmt.Println(d.User, d.Database, d.Open, d.InUse, d.Pending)
	}
	// Output: app globex 2 0 0
}

func ExampleConfig() {
	pool, cleanUp := examplePool(connectionpool.Config{
		MaxConnections: 40,
		MaxPerDetails:  10,
		Reserve:        4,
		AcquireTimeout: 5 * time.Second,
		IdleTimeout:    5 * time.Minute,
		LeakWarning:    time.Minute,
	})
	defer cleanUp()
	fmt.Println(pool.SetMinConnections(context.Background(), auth, "acme", 11))
	// Output: connectionpool: user "app", database "acme": a minimum of 11 is above MaxPerDetails, which is 10
}

func ExampleDriverDialer() {
	_, err := connectionpool.DriverDialer("sqlserver", func(d connectionpool.Details) string {
		dsn := url.URL{
			Scheme:   "sqlserver",
			Host:     "db.example.com",
			User:     url.UserPassword(d.Auth.User, d.Auth.Password),
			RawQuery: url.Values{"database": {d.Database}}.Encode(),
		}
		return dsn.String()
	})
	fmt.Println(err != nil) // this program has not imported that driver
	// Output: true
}

func ExampleConnectionManager() {
	dial := func(context.Context, string) (net.Conn, error) {
		conn, _ := net.Pipe() // or a net.Dialer's
		return conn, nil
	}
	manager, err := connectionpool.NewConnectionManager(dial, connectionpool.Config{MaxConnections: 1, FailFast: true})
	check(err)
	defer manager.Close()

	lease, err := manager.Acquire(context.Background(), "cache-1")
	check(err)
	defer lease.Release()
	_, err = manager.Acquire(context.Background(), "cache-2")
	fmt.Println(err)
	// Output: connectionpool: pool is exhausted: all slots are in use: 1 connections in use, 0 waiting, cap 1
}
