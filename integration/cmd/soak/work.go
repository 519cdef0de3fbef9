package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

const accounts, openingBalance = 5, 1000

// work is the callers, and what they have been told.
type work struct {
	pool    *connectionpool.ConnectionPool
	tenants []*tenant

	lastNumber, transfers, answers, strays, failures atomic.Int64
}

type tenant struct {
	details  atomic.Pointer[connectionpool.Details]
	servedAt atomic.Pointer[time.Time]

	mu    sync.Mutex
	acked []int64 // the numbers whose write was acknowledged
}

func newWork(ctx context.Context, pg *testdb.Postgres, pool *connectionpool.ConnectionPool) (*work, error) {
	w := &work{pool: pool}
	for i := range tenantCount {
		name := fmt.Sprint("soak", i)
		d := connectionpool.Details{Auth: connectionpool.Auth{User: name, Password: "first-password"}, Database: name}
		if err := pg.Create(d); err != nil {
			return nil, err
		}
		// No key on numbers, so that a write that is repeated shows.
		if _, err := pool.Exec(ctx, d.Auth, d.Database, fmt.Sprintf(`CREATE TABLE numbers (n bigint);
			CREATE TABLE accounts AS SELECT id, %d AS balance FROM generate_series(1, %d) id`, openingBalance, accounts)); err != nil {
			return nil, err
		}
		t := new(tenant)
		t.details.Store(&d)
		t.servedAt.Store(new(time.Time))
		w.tenants = append(w.tenants, t)
	}
	return w, nil
}

func (w *work) start(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var callers sync.WaitGroup
	for range callerCount {
		callers.Go(func() {
			for ctx.Err() == nil {
				w.request(ctx, w.tenants[rand.N(len(w.tenants))])
			}
		})
	}
	return func() {
		cancel()
		callers.Wait()
	}
}

func (w *work) request(ctx context.Context, t *tenant) {
	patience := 2 * time.Second
	if rand.N(10) == 0 {
		patience = rand.N(3 * time.Millisecond)
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	do := []func(context.Context, *tenant) error{w.write, w.transfer, w.askWho}[rand.N(3)]
	if do(ctx, t) != nil {
		w.failures.Add(1)
		time.Sleep(5 * time.Millisecond)
		return
	}
	t.servedAt.Store(new(time.Now()))
}

func (w *work) write(ctx context.Context, t *tenant) error {
	d, n := t.details.Load(), w.lastNumber.Add(1)
	if _, err := w.pool.Exec(ctx, d.Auth, d.Database, "INSERT INTO numbers VALUES ($1)", n); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.acked = append(t.acked, n)
	return nil
}

func (w *work) transfer(ctx context.Context, t *tenant) error {
	d, amount := t.details.Load(), rand.N(100)-50
	first := 1 + rand.N(accounts-1) // the lower id first, so that none deadlock
	err := w.pool.WithTx(ctx, d.Auth, d.Database, nil, func(tx *sql.Tx) error {
		const move = "UPDATE accounts SET balance = balance + $1 WHERE id = $2"
		if _, err := tx.ExecContext(ctx, move, amount, first); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, move, -amount, first+1)
		return err
	})
	if err == nil {
		w.transfers.Add(1)
	}
	return err
}

func (w *work) askWho(ctx context.Context, t *tenant) error {
	d := t.details.Load()
	var user, database string
	if err := w.pool.QueryRow(ctx, d.Auth, d.Database, "SELECT current_user, current_database()").Scan(&user, &database); err != nil {
		return err
	}
	w.answers.Add(1)
	if user != d.Auth.User || database != d.Database {
		w.strays.Add(1)
	}
	return nil
}

// awaitRecovery returns how long it is until every tenant has been served.
func (w *work) awaitRecovery(ctx context.Context) (time.Duration, error) {
	began := time.Now()
	for _, t := range w.tenants {
		for t.servedAt.Load().Before(began) {
			if ctx.Err() != nil || time.Since(began) > time.Minute {
				return 0, errors.Join(errors.New("service did not resume"), ctx.Err())
			}
			time.Sleep(time.Millisecond)
		}
	}
	return time.Since(began), nil
}

// audit compares what the callers were told with what the databases hold.
func (w *work) audit(ctx context.Context, r *report) error {
	var acked, missing, repeated, unbalanced int
	for _, t := range w.tenants {
		d := t.details.Load()
		var found, repeats, balance int
		err := w.pool.QueryRow(ctx, d.Auth, d.Database, `SELECT
			(SELECT count(DISTINCT n) FROM numbers JOIN unnest(string_to_array($1, ' ')::bigint[]) n USING (n)),
			(SELECT count(*) - count(DISTINCT n) FROM numbers),
			(SELECT sum(balance) FROM accounts)`, strings.Trim(fmt.Sprint(t.acked), "[]")).Scan(&found, &repeats, &balance)
		if err != nil {
			return err
		}
		acked, missing, repeated = acked+len(t.acked), missing+len(t.acked)-found, repeated+repeats
		if balance != accounts*openingBalance {
			unbalanced++
		}
	}
	r.check(acked > 0 && missing+repeated == 0, "writes: %d acknowledged, %d missing, %d repeated (%d calls failed or were cancelled)",
		acked, missing, repeated, w.failures.Load())
	r.check(w.transfers.Load() > 0 && unbalanced == 0, "transfers: %d committed; %d tenants' balances do not add up", w.transfers.Load(), unbalanced)
	r.check(w.answers.Load() > 0 && w.strays.Load() == 0, "answers: %d checked, %d from another tenant", w.answers.Load(), w.strays.Load())
	return nil
}
