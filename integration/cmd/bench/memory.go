package main

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/connectionpool/connectionpool/integration/internal/heap"
)

// measureMemory reports what waiters and one-off tenants leave in the manager.
func measureMemory() (string, error) {
	const waiters, waitingTenants, oneOffs = 50_000, 10_000, 1_000_000
	ctx := context.Background()
	manager, err := new(fakeServer).newManager(1)
	if err != nil {
		return "", err
	}
	defer manager.Close()

	before := heap.Live()
	for tenant := range oneOffs {
		lease, err := manager.Acquire(ctx, tenant)
		if err != nil {
			return "", err
		}
		lease.Release()
	}
	grown := heap.Live() - before

	held, err := manager.Acquire(ctx, 0)
	if err != nil {
		return "", err
	}
	idle := runtime.NumGoroutine()
	var callers sync.WaitGroup
	for i := range waiters {
		callers.Go(func() {
			lease, _ := manager.Acquire(ctx, i%waitingTenants)
			lease.Release()
		})
	}
	for manager.Stats().Pending < waiters {
		time.Sleep(10 * time.Millisecond)
	}
	extra := runtime.NumGoroutine() - idle - waiters
	held.Release()
	callers.Wait()

	return fmt.Sprintf("\nWith %d callers of %d tenants waiting, the manager added %d goroutines. "+
		"After %d one-off tenants, the live heap had changed by %+d KiB.\n", waiters, waitingTenants, max(extra, 0), oneOffs, grown/1024), nil
}
