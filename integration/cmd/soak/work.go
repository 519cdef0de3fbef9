package main

import (
	"context"
	"database/sql"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool"
)

const accounts, openingBalance = 5, 1000

// work is the callers, and what they have been told.
type work struct {
	site    dialect
	pool    *connectionpool.ConnectionPool
	tenants []*tenant

	lastNumber, transfers, doomed, falseCommits, answers, wrongAnswers, strayCalls, loops, forgotten, failures atomic.Int64
}

type tenant struct {
	details  atomic.Pointer[connectionpool.Details]
	servedAt atomic.Pointer[time.Time]

	mu    sync.Mutex
	acked []int64 // the numbers whose write was acknowledged
}

// newWork gives each tenant its accounts. Every row is marked with its owner by the caller.
func newWork(ctx context.Context, server dialect, pool *connectionpool.ConnectionPool) (*work, error) {
	w := &work{site: server, pool: pool}
	for _, d := range server.tenants() {
		for id := 1; id <= accounts; id++ {
			const open = "INSERT INTO accounts (owner, id, balance) VALUES ($1, $2, $3)"
			if _, err := pool.Exec(ctx, d.Auth, d.Database, server.sql(open), d.Database, id, openingBalance); err != nil {
				return nil, err
			}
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
	do := []func(context.Context, *tenant) error{w.write, w.transfer, w.carelessTransfer, w.askWho, w.askInALoop}[rand.N(5)]
	if do(ctx, t) != nil {
		w.failures.Add(1)
		time.Sleep(5 * time.Millisecond)
		return
	}
	t.servedAt.Store(new(time.Now()))
}

func (w *work) write(ctx context.Context, t *tenant) error {
	d, n := t.details.Load(), w.lastNumber.Add(1)
	if _, err := w.pool.Exec(ctx, d.Auth, d.Database, w.site.sql("INSERT INTO numbers (owner, n) VALUES ($1, $2)"), d.Database, n); err != nil {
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
		move := w.site.sql("UPDATE accounts SET balance = balance + $1 WHERE id = $2")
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

// carelessTransfer has the server give up a transaction between the halves of a transfer. It ignores the errors
// from then on, and commits. The audit finds the balances wrong if the second half alone was stored.
func (w *work) carelessTransfer(ctx context.Context, t *tenant) error {
	d, first := t.details.Load(), 1+rand.N(accounts-1)
	tx, err := w.pool.Begin(ctx, d.Auth, d.Database, nil)
	if err != nil {
		return err
	}
	move := w.site.sql("UPDATE accounts SET balance = balance + $1 WHERE id = $2")
	if _, err := tx.ExecContext(ctx, move, 7, first); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	_, _ = tx.ExecContext(ctx, w.site.doom())
	_, _ = tx.ExecContext(ctx, move, -7, first+1)
	w.doomed.Add(1)
	if tx.Commit() == nil {
		w.falseCommits.Add(1)
	}
	return nil
}

// askWho checks whose rows t sees, or else strays from its scope, which the next call must not notice.
func (w *work) askWho(ctx context.Context, t *tenant) error {
	d := t.details.Load()
	if stray := w.site.stray(*d); stray != "" && rand.N(2) == 0 {
		w.strayCalls.Add(1)
		_, err := w.pool.Exec(ctx, d.Auth, d.Database, stray)
		return err
	}
	var least, greatest string
	if err := w.pool.QueryRow(ctx, d.Auth, d.Database, "SELECT min(owner), max(owner) FROM accounts").Scan(&least, &greatest); err != nil {
		return err
	}
	w.answers.Add(1)
	if least != d.Database || greatest != d.Database {
		w.wrongAnswers.Add(1)
	}
	return nil
}

// askInALoop makes a call for each row of another. Now and then it forgets to close those rows.
func (w *work) askInALoop(ctx context.Context, t *tenant) error {
	d, rowsCtx, forgets := t.details.Load(), ctx, rand.N(10) == 0
	if forgets {
		rowsCtx = context.WithoutCancel(ctx) // or the end of the request would close them
	}
	rows, err := w.pool.Query(rowsCtx, d.Auth, d.Database, "SELECT id, owner FROM accounts ORDER BY id")
	if err != nil {
		return err
	}
	if forgets {
		w.forgotten.Add(1)
		return nil
	}
	defer rows.Close()
	count := 0
	for rows.Next() {
		var id int
		var outer, inner string
		if err := rows.Scan(&id, &outer); err != nil {
			return err
		}
		if err := w.pool.QueryRow(ctx, d.Auth, d.Database, w.site.sql("SELECT owner FROM accounts WHERE id = $1"), id).Scan(&inner); err != nil {
			return err
		}
		count++
		if id != count || outer != d.Database || inner != d.Database {
			w.wrongAnswers.Add(1)
		}
	}
	if rows.Err() == nil && count != accounts {
		w.wrongAnswers.Add(1)
	}
	w.loops.Add(1)
	return rows.Err()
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
	var acked, missing, repeated, misplaced, unbalanced int
	for _, t := range w.tenants {
		d := *t.details.Load()
		found, foreign, err := w.numbersOf(ctx, d)
		var balance int
		if err := errors.Join(err, w.pool.QueryRow(ctx, d.Auth, d.Database, "SELECT sum(balance) FROM accounts").Scan(&balance)); err != nil {
			return err
		}
		acked, misplaced = acked+len(t.acked), misplaced+foreign
		for _, n := range t.acked {
			missing += 1 - min(found[n], 1)
		}
		for _, times := range found {
			repeated += times - 1
		}
		if balance != accounts*openingBalance {
			unbalanced++
		}
	}
	r.check(acked > 0 && missing+repeated+misplaced == 0,
		"writes: %d acknowledged, %d missing, %d repeated, %d with another tenant (%d calls failed or were cancelled)",
		acked, missing, repeated, misplaced, w.failures.Load())
	r.check(w.transfers.Load() > 0 && unbalanced == 0, "transfers: %d committed; %d tenants' balances do not add up", w.transfers.Load(), unbalanced)
	r.check(w.doomed.Load() > 0 && w.falseCommits.Load() == 0, "transactions that the server gave up: %d, of which %d seemed to commit",
		w.doomed.Load(), w.falseCommits.Load())
	r.check(w.answers.Load() > 0 && w.wrongAnswers.Load() == 0, "answers: %d checked, %d from another tenant (%d calls left their scope)",
		w.answers.Load(), w.wrongAnswers.Load(), w.strayCalls.Load())
	readAhead := w.pool.Stats().ReadAhead
	r.check(w.loops.Load() > 0 && w.forgotten.Load() > 0 && readAhead > 0, "rows: %d loops with a call inside, %d results forgotten, %d read ahead",
		w.loops.Load(), w.forgotten.Load(), readAhead)
	return nil
}

// numbersOf returns how often d has each number, and how many of its rows are another's.
func (w *work) numbersOf(ctx context.Context, d connectionpool.Details) (found map[int64]int, foreign int, err error) {
	rows, err := w.pool.Query(ctx, d.Auth, d.Database, "SELECT owner, n FROM numbers")
	if err != nil {
		return nil, 0, err
	}
	defer rows.Close()
	found = make(map[int64]int)
	for rows.Next() {
		var owner string
		var n int64
		if err := rows.Scan(&owner, &n); err != nil {
			return nil, 0, err
		}
		found[n]++
		if owner != d.Database {
			foreign++
		}
	}
	return found, foreign, rows.Err()
}
