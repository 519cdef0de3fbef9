package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"sync"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/integration/internal/heap"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

func (s *servers) measureMemory() (string, error) {
	const oneOffs, waiters, waitingTenants, handleTenants, schemas = 1_000_000, 50_000, 10_000, 100_000, 10_000
	tenth, all, heapErr := heapGrowth(oneOffs)
	goroutines, waitErr := addedGoroutines(waiters, waitingTenants)
	handleTenth, handleAll, handleGoroutines, handleErr := handleGrowth(handleTenants)
	const forgotten = 100_000
	forgottenTenth, forgottenAll, forgottenErr := s.forgottenGrowth(forgotten)
	perCall, perSession, plain, backendErr := s.backendMemory(schemas)
	return fmt.Sprintf(`
### Memory

| What | Measured |
|---|--:|
| Growth of the live heap after %d tenants, each in its own group and seen once | %d KiB |
| The same after %d | %d KiB |
| Goroutines that the pool adds while %d callers of %d tenants wait | %d |
| Growth of the live heap after %d tenants have run a prepared statement of one DBFunc | %d KiB |
| The same after %d | %d KiB |
| Goroutines that those add | %d |
| Growth of the live heap after %d results that were never closed | %d KiB |
| The same after %d | %d KiB |
| Largest backend while one caller visits %d schemas, each with a text of its own: WithTransactionScope | %d MiB |
| The same: WithScope | %d MiB |
| The same: sql.DB, SET and then the query | %d MiB |
`, oneOffs/10, tenth>>10, oneOffs, all>>10, waiters, waitingTenants, goroutines,
		handleTenants/10, handleTenth>>10, handleTenants, handleAll>>10, handleGoroutines,
		forgotten/10, forgottenTenth>>10, forgotten, forgottenAll>>10,
		schemas, perCall>>20, perSession>>20, plain>>20), errors.Join(heapErr, waitErr, handleErr, forgottenErr, backendErr)
}

// heapGrowth measures after a tenth of n tenants, and after all.
func heapGrowth(n int) (tenth, all int64, err error) {
	pool, err := new(fakeServer).newSharingPool(1)
	if err != nil {
		return 0, 0, err
	}
	defer pool.Close()
	before := heap.Live()
	for tenant := 0; tenant < n && err == nil; tenant++ {
		if _, err = pool.Exec(context.Background(), login, strconv.Itoa(tenant), ""); tenant == n/10 {
			tenth = heap.Live() - before
		}
	}
	return tenth, heap.Live() - before, err
}

// handleGrowth is heapGrowth through DBFunc, and counts goroutines too.
func handleGrowth(n int) (tenth, all int64, goroutines int, err error) {
	pool, err := newPool(new(fakeServer), 1)
	if err != nil {
		return 0, 0, 0, err
	}
	defer pool.Close()
	db := pool.DBFunc(tenantIn)
	defer db.Close()
	stmt, err := db.Prepare("")
	if err != nil {
		return 0, 0, 0, err
	}
	before, idle := heap.Live(), runtime.NumGoroutine()
	for tenant := 0; tenant < n && err == nil; tenant++ {
		d := connectionpool.Details{Auth: login, Database: strconv.Itoa(tenant)}
		_, err = stmt.ExecContext(context.WithValue(context.Background(), tenantKey{}, &d))
		if tenant == n/10 {
			tenth = heap.Live() - before
		}
	}
	return tenth, heap.Live() - before, max(runtime.NumGoroutine()-idle, 0), errors.Join(err, stmt.Close())
}

func addedGoroutines(waiters, tenants int) (int, error) {
	ctx := context.Background()
	manager, err := new(fakeServer).newManager(1)
	if err != nil {
		return 0, err
	}
	defer manager.Close()
	held, err := manager.Acquire(ctx, 0)
	if err != nil {
		return 0, err
	}
	idle := runtime.NumGoroutine()
	var callers sync.WaitGroup
	defer callers.Wait()
	defer held.Release()
	for i := range waiters {
		callers.Go(func() {
			lease, _ := manager.Acquire(ctx, i%tenants)
			lease.Release()
		})
	}
	for manager.Stats().Pending < waiters {
		time.Sleep(10 * time.Millisecond)
	}
	return max(runtime.NumGoroutine()-idle-waiters, 0), nil
}

// backendMemory returns the most that the server says a session has allocated.
func (s *servers) backendMemory(schemas int) (perCall, perSession, plain int64, err error) {
	pg, err := s.shared(schemas)
	if err != nil {
		return 0, 0, 0, err
	}
	if _, err := pg.Admin.Exec("GRANT pg_read_all_stats TO " + login.User); err != nil {
		return 0, 0, 0, err
	}
	visit := func(run func(schema, query string, look bool) *sql.Row) (most int64) {
		for i := 0; i < schemas && err == nil; i++ {
			var size int64
			query := fmt.Sprint("SELECT CASE WHEN $1 THEN (SELECT sum(total_bytes) FROM pg_backend_memory_contexts) ELSE 0 END FROM items WHERE id = 1 -- ", i)
			err = run(tenants[i].Database, query, i%50 == 49).Scan(&size)
			most = max(most, size)
		}
		return most
	}
	var sizes []int64
	for _, scope := range []postgres.Option{bySchema.perTransaction(), postgres.WithScope(bySchema.scope)} {
		pool, openErr := newPostgresPool(pg.ConnString(), sharedCap, scope)
		if openErr != nil {
			return 0, 0, 0, openErr
		}
		sizes = append(sizes, visit(func(schema, query string, look bool) *sql.Row {
			return pool.QueryRow(context.Background(), login, schema, query, look)
		}))
		_ = pool.Close()
	}
	db, openErr := sql.Open("pgx", testdb.PostgresDSN(pg.ConnString(), sharedDB))
	if openErr != nil {
		return 0, 0, 0, openErr
	}
	defer db.Close()
	plain = visit(func(schema, query string, look bool) *sql.Row {
		_, _ = db.Exec("SELECT set_config('search_path', $1, false)", schema) // a lone caller has one session
		return db.QueryRow(query, look)
	})
	return sizes[0], sizes[1], plain, err
}
