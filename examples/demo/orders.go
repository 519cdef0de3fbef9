package main

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/connectionpool/connectionpool"
)

const (
	callersEach = 4
	ordersEach  = 10 // for each caller
)

// takeOrders has every tenant write and read, checks its data, and prints what the pool did.
func takeOrders(ctx context.Context, out io.Writer, site *site, pool *connectionpool.ConnectionPool) error {
	d, began := &demo{pool: pool}, time.Now()
	for _, step := range []struct {
		callers int
		do      func(context.Context, connectionpool.Details) error
	}{{1, d.createTable}, {callersEach, d.placeOrders}, {1, d.check}} {
		if err := inParallel(ctx, site.tenants, step.callers, step.do); err != nil {
			return err
		}
	}

	s := pool.Stats()
	_, err := fmt.Fprintf(out, `%d tenants on %s, through a cap of %d

  queries     %d in %v
  dials       %d
  switches    %d
  evictions   %d
  peak open   %d of %d
  waits       %d, %v each on average

Every tenant has its own %d orders, and nobody else's.

`, len(site.tenants), site.name, s.MaxConnections, d.queries, time.Since(began).Round(time.Millisecond),
		s.Dials, s.Switches, s.Closed.Evicted, d.peak, s.MaxConnections,
		s.Waits, (s.QueueTime / time.Duration(max(s.Waits, 1))).Round(100*time.Microsecond), callersEach*ordersEach)
	return err
}

// inParallel returns the first error of do, which it runs callers times for each tenant.
func inParallel(
	ctx context.Context, tenants []connectionpool.Details, callers int, do func(context.Context, connectionpool.Details) error,
) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var group sync.WaitGroup
	for _, i := range rand.Perm(len(tenants) * callers) {
		group.Go(func() {
			if err := do(ctx, tenants[i%len(tenants)]); err != nil {
				fail(err)
			}
		})
	}
	group.Wait()
	return context.Cause(ctx)
}

type demo struct {
	pool *connectionpool.ConnectionPool

	mu            sync.Mutex
	queries, peak int
}

// count notes a query, and how many connections are open after it.
func (d *demo) count(err error) error {
	open := d.pool.Stats().Open
	d.mu.Lock()
	defer d.mu.Unlock()
	d.queries, d.peak = d.queries+1, max(d.peak, open)
	return err
}

func (d *demo) createTable(ctx context.Context, t connectionpool.Details) error {
	_, err := d.pool.Exec(ctx, t.Auth, t.Database, "CREATE TABLE orders (owner text, amount integer)")
	return d.count(err)
}

func (d *demo) placeOrders(ctx context.Context, t connectionpool.Details) error {
	for amount := 1; amount <= ordersEach; amount++ {
		err := d.pool.WithTx(ctx, t.Auth, t.Database, nil, func(tx *sql.Tx) error {
			_, err := tx.ExecContext(ctx, "INSERT INTO orders VALUES ($1, $2)", t.Database, amount)
			return d.count(err)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) check(ctx context.Context, t connectionpool.Details) error {
	var all, own, total int
	row := d.pool.QueryRow(ctx, t.Auth, t.Database,
		"SELECT count(*), count(*) FILTER (WHERE owner = $1), sum(amount) FROM orders", t.Database)
	if err := d.count(row.Scan(&all, &own, &total)); err != nil {
		return err
	}
	if all != callersEach*ordersEach || own != all || total != all*(ordersEach+1)/2 {
		return fmt.Errorf("%s has %d orders, %d of them its own, worth %d", t.Database, all, own, total)
	}
	return nil
}
