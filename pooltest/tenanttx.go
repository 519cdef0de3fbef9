package pooltest

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/connectionpool/connectionpool"
)

const (
	turnTimeout = 30 * time.Second
	cancelGrace = time.Second

	// The first savepoint shows at the end that the transaction is still the same.
	markStart, backToStart = "SAVEPOINT pooltest_start", "ROLLBACK TO SAVEPOINT pooltest_start"
	mark, undo, release    = "SAVEPOINT pooltest", "ROLLBACK TO SAVEPOINT pooltest", "RELEASE SAVEPOINT pooltest"
)

// A tenantTx is one real connection, inside its transaction. Work happens in turns,
// each under a savepoint: one statement, or one transaction of the test's.
type tenantTx struct {
	test    testing.TB
	details connectionpool.Details
	conn    *sql.Conn
	turn    chan struct{} // guards conn and lost
	lost    error
}

func beginTenantTx(ctx context.Context, test testing.TB, pool *connectionpool.ConnectionPool, d connectionpool.Details) (*tenantTx, error) {
	conn, err := pool.Acquire(ctx, d.Auth, d.Database)
	if err != nil {
		return nil, err
	}
	t := &tenantTx{test: test, details: d, conn: conn, turn: make(chan struct{}, 1)}
	if err := t.run(ctx, "BEGIN", markStart); err != nil {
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
func (t *tenantTx) must(statements ...string) error {
	if t.lost == nil {
		if err := t.run(context.Background(), statements...); err != nil {
			t.lost = fmt.Errorf("pooltest: the sandbox of %v is lost, with its connection or by a statement that commits: %w", t.details, err)
			t.test.Errorf("%v", t.lost)
		}
	}
	return t.lost
}

// begin waits for the turn, and sets its savepoint.
func (t *tenantTx) begin(ctx context.Context) error {
	select {
	case t.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(turnTimeout):
		return fmt.Errorf("pooltest: waited %v for a transaction to end; in a sandbox, other calls cannot run beside one", turnTimeout)
	}
	err := t.must(mark)
	if err != nil {
		<-t.turn
	}
	return err
}

// end keeps or undoes the turn's work.
func (t *tenantTx) end(keep bool) (err error) {
	defer func() { <-t.turn }()
	if keep && t.lost == nil {
		// On PostgreSQL this fails after a statement error, as COMMIT would.
		if err = t.run(context.Background(), release); err == nil {
			return nil
		}
	}
	return errors.Join(t.must(undo, release), err)
}

// do runs a statement of the test's in the present turn.
func (t *tenantTx) do(ctx context.Context, statement func(context.Context) error) error {
	if t.lost != nil {
		return t.lost
	}
	// Most drivers cancel by closing the connection, so the statement first gets time to finish.
	shielded, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(cancelGrace, cancel) })()

	err := statement(shielded)
	if t.renewSnapshot(shielded, err) {
		err = statement(shielded)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return err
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
	case t.turn <- struct{}{}:
		_ = t.must(backToStart, "ROLLBACK") // which has told the test
		_ = t.conn.Close()
	default: // a call is stuck, and closing the pool will roll it back
	}
}
