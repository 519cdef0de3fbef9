package pooltest

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/connectionpool/connectionpool"
)

const (
	// A call gives up its wait for a transaction that has run nothing for idleTurnTimeout, and for any after turnTimeout.
	idleTurnTimeout, turnTimeout = 3 * time.Second, 30 * time.Second
	cancelGrace                  = time.Second

	// The first savepoint shows at the end that the transaction is still the same.
	markStart, backToStart = "SAVEPOINT pooltest_start", "ROLLBACK TO SAVEPOINT pooltest_start"
	mark, undo, release    = "SAVEPOINT pooltest", "ROLLBACK TO SAVEPOINT pooltest", "RELEASE SAVEPOINT pooltest"
)

// A tenantTx is one real connection, inside its transaction. Sessions use it in turns.
type tenantTx struct {
	test     testing.TB
	details  connectionpool.Details
	postgres *postgresLink // nil unless the dialer is package postgres's
	holder   atomic.Pointer[turn]

	token chan struct{} // is full during a turn, and guards the rest
	conn  *sql.Conn
	lost  error
}

// A turn is one statement, or one transaction of the test's. It has a savepoint of its own.
type turn struct {
	tx         *tenantTx
	session    *session
	callSite   string
	run        runner
	statements atomic.Int64 // counts both the start and the end of each, so it is odd while one runs
}

// A runner runs the sandbox's own statements on the real connection.
type runner func(ctx context.Context, statements ...string) error

func beginTenantTx(ctx context.Context, test testing.TB, pool *connectionpool.ConnectionPool, d connectionpool.Details) (*tenantTx, error) {
	conn, err := pool.Acquire(ctx, d.Auth, d.Database)
	if err != nil {
		return nil, err
	}
	t := &tenantTx{test: test, details: d, conn: conn, token: make(chan struct{}, 1)}
	if err = t.run(ctx, "BEGIN", markStart); err == nil {
		t.postgres, err = findPostgres(ctx, conn)
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return t, nil
}

func (t *tenantTx) run(ctx context.Context, statements ...string) error {
	for _, statement := range statements {
		if _, err := t.conn.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// must runs statements that can fail only if the sandbox is gone.
func (t *tenantTx) must(run runner, statements ...string) error {
	if t.lost == nil {
		if err := run(context.Background(), statements...); err != nil {
			t.lost = fmt.Errorf("pooltest: the sandbox of %v is lost, with its connection or by a statement that commits: %w", t.details, err)
			t.test.Errorf("%v", t.lost)
		}
	}
	return t.lost
}

// takeTurn waits for the present turn to end, and sets the savepoint of a new one.
func (t *tenantTx) takeTurn(ctx context.Context, s *session, callSite string, run runner) (*turn, error) {
	if err := t.awaitToken(ctx, callSite); err != nil {
		return nil, err
	}
	if err := t.must(run, mark); err != nil {
		<-t.token
		return nil, err
	}
	next := &turn{tx: t, session: s, callSite: callSite, run: run}
	t.holder.Store(next)
	return next, nil
}

func (t *tenantTx) awaitToken(ctx context.Context, callSite string) error {
	for began := time.Now(); ; {
		var statements int64
		holder := t.holder.Load()
		if holder != nil {
			statements = holder.statements.Load()
		}
		select {
		case t.token <- struct{}{}:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(idleTurnTimeout):
		}
		if holder == nil || holder != t.holder.Load() {
			continue
		}
		if idle := statements%2 == 0 && statements == holder.statements.Load(); idle || time.Since(began) >= turnTimeout {
			return fmt.Errorf("pooltest: the call at %s has waited %v for the transaction from %s. In a sandbox no other call of its tenant can run "+
				"beside it, and a real pool would need a second connection: make the call on the transaction", callSite, time.Since(began).Round(time.Second), holder.callSite)
		}
	}
}

// turnOf returns the line that began the present turn, if that is one of s.
func (t *tenantTx) turnOf(s *session) (callSite string, ok bool) {
	if holder := t.holder.Load(); holder != nil && holder.session == s {
		return holder.callSite, true
	}
	return "", false
}

// end keeps or undoes the turn's work.
func (u *turn) end(keep bool) (err error) {
	t := u.tx
	defer func() {
		t.holder.Store(nil)
		<-t.token
	}()
	if keep && t.lost == nil {
		// On PostgreSQL this fails after a statement error, as COMMIT would.
		if err = u.run(context.Background(), release); err == nil {
			return nil
		}
	}
	return errors.Join(t.must(u.run, undo, release), err)
}

// busy runs f, during which the turn does not count as idle.
func (u *turn) busy(f func() error) error {
	if u.tx.lost != nil {
		return u.tx.lost
	}
	u.statements.Add(1)
	defer u.statements.Add(1)
	return f()
}

// do runs a statement that has come through database/sql.
func (u *turn) do(ctx context.Context, statement func(context.Context) error) error {
	// Most drivers cancel by closing the connection, so the statement first gets time to finish.
	shielded, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(cancelGrace, cancel) })()

	return u.busy(func() error {
		err := statement(shielded)
		if u.tx.renewSnapshot(shielded, err) {
			err = statement(shielded)
		}
		return cmp.Or(ctx.Err(), err)
	})
}

// renewSnapshot reports whether err is worth another try. SQLite does not let a
// transaction that has read wait for another test's write lock. Having no lock
// it has written nothing to the file, so it can begin again, waiting this time.
func (t *tenantTx) renewSnapshot(ctx context.Context, err error) bool {
	if err == nil || !strings.Contains(err.Error(), "database is locked") {
		return false
	}
	var temporary int
	return t.conn.QueryRowContext(ctx, "SELECT count(*) FROM sqlite_temp_master").Scan(&temporary) == nil && temporary == 0 &&
		t.run(ctx, "ROLLBACK", "BEGIN IMMEDIATE", markStart, mark) == nil
}

func (t *tenantTx) close() {
	select {
	case t.token <- struct{}{}:
		_ = t.must(t.run, backToStart, "ROLLBACK") // which has told the test
		_ = t.conn.Close()
	default: // a call is stuck, and closing the pool will roll it back
	}
}
