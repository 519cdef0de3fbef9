// Oldmember is built against an earlier release. It joins a fleet, and keeps writing to a tenant's place on the first server.
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/postgres"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	var j struct {
		Layout, Shared, Name, Tenant, Acks string
		Servers                            map[string]string
		App                                connectionpool.Auth
		Fleet                              fleet.Config
	}
	must(0, json.Unmarshal([]byte(os.Getenv("CONNECTIONPOOL_TEST_SERVICE")), &j))
	scope := map[string]postgres.Scope{
		"schemas": {Database: j.Shared, Schemas: []string{j.Tenant}},
		"rows":    {Database: j.Shared, Settings: map[string]string{"app.tenant": j.Tenant}},
	}[j.Layout]
	dialer := must(postgres.NewDialer(j.Servers["server 1"], postgres.WithScope(func(connectionpool.Details) postgres.Scope { return scope })))
	pool := must(connectionpool.New(dialer, connectionpool.Config{MaxConnections: 4}))
	must(fleet.Join(context.Background(), pool, j.Fleet))
	acks := must(os.OpenFile(j.Acks, os.O_APPEND|os.O_WRONLY, 0))

	var served, failed atomic.Int64
	go func() {
		for n := 0; ; n++ {
			id := fmt.Sprint(j.Name, "-", n)
			if _, err := pool.Exec(context.Background(), j.App, j.Tenant, "INSERT INTO orders VALUES ($1, $2)", j.Tenant, id); err != nil {
				failed.Add(1)
			} else {
				must(fmt.Fprintln(acks, id))
				served.Add(1)
			}
			time.Sleep(5 * time.Millisecond)
		}
	}()
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		fmt.Println(served.Load(), failed.Load())
	}
}
