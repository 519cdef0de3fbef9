// Package pooltest gives a test a connection pool whose work is undone when the
// test ends.
package pooltest

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
)

const (
	// sandboxCap is a cap that no test should meet.
	sandboxCap = 1000
	// finishTime is how long the calls that are under way when a test ends have to finish.
	finishTime = 2 * cancelGrace
)

// Sandbox returns a pool in which all work for one tenant runs on one connection from d, inside a transaction
// that is rolled back when the test ends. If d is a postgres dialer, postgres.NewDB takes the pool too.
//
// The code under test may begin, commit and roll back, which become savepoints.
// It may go on after a statement error, and call from several goroutines. If
// the connection or the transaction is lost, the test fails with the cause.
//
// The test also fails if it leaves rows, a transaction or a Conn open, and the message names the line that opened them. Those that
// only the end of t.Context() closes count as left open, so close them with defer, not with t.Cleanup.
//
// Because there is one connection:
//   - While a transaction is open, other calls for its tenant wait for it. Once it has run nothing for 3 s
//     they fail, and the error names both lines.
//   - Rows are read into memory before they are returned.
//   - Transaction options are ignored, and deferred constraints never checked.
//   - SET LOCAL lasts past a commit. That can hide a missing tenant in a test of
//     row-level security, unless the tenant is set by a postgres.Scope.
//   - Calls for every target run on the default one, so a replica's reads see the test's writes.
//   - Under postgres.WithTransactionScope, a tenant keeps the scope of its first call.
//   - postgres.WithAllRows and postgres.Listen fail, since each needs a session of its own.
//   - A cancelled statement has a second to finish. After that it is stopped, which except
//     on PostgreSQL loses the connection.
//   - On MySQL and MariaDB, DDL commits, which fails the test. Migrate beforehand.
//   - On SQLite, a test that writes to a file waits for any other that has.
func Sandbox(t testing.TB, d connectionpool.Dialer) *connectionpool.ConnectionPool {
	t.Helper()
	inner, err := connectionpool.New(d, connectionpool.Config{MaxConnections: sandboxCap})
	if err != nil {
		t.Fatalf("pooltest: %v", err)
	}
	s := &sandbox{test: t, testCtx: t.Context(), inner: inner, transactions: make(map[connectionpool.Details]*tenantTx)}
	s.outer, err = connectionpool.New(backend.NewDialer(s), connectionpool.Config{
		MaxConnections:      sandboxCap,
		ReadAhead:           -1, // so that forgotten rows keep their session, and are found
		HealthCheckInterval: -1, // a ping would wait for its turn
		CheckAfterIdle:      -1,
	})
	if err != nil {
		t.Fatalf("pooltest: %v", errors.Join(err, inner.Close()))
	}
	t.Cleanup(s.close)
	return s.outer
}

// A sandbox is the backend of the outer pool, which the test uses. Each of its sessions passes
// statements to its tenant's tenantTx, which holds a real connection of the inner pool.
type sandbox struct {
	test         testing.TB
	testCtx      context.Context // ends when the test's function has returned
	inner, outer *connectionpool.ConnectionPool
	leaks        leaks

	mu           sync.Mutex
	transactions map[connectionpool.Details]*tenantTx
}

var (
	errAllRows = errors.New("pooltest: WithAllRows needs a session of its own, and a sandbox has one for all of a tenant's calls: test it on a real pool")
	errListen  = errors.New("pooltest: a sandbox never commits, so it delivers no notification: test Listen on a real pool")
)

func (*sandbox) Locate(_ context.Context, _ connectionpool.Details, purpose backend.Purpose) (backend.Location, backend.Scope, error) {
	switch purpose {
	case backend.AllRows:
		return backend.Location{}, nil, backend.Mark(errAllRows, backend.ErrPurpose)
	case backend.Listener:
		return backend.Location{}, nil, backend.Mark(errListen, backend.ErrPurpose)
	}
	return backend.Location{}, nil, nil
}

func (s *sandbox) Open(ctx context.Context, d connectionpool.Details, _ backend.Location) (backend.Session, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.transactions[d] == nil {
		tx, err := beginTenantTx(connectionpool.WithTarget(ctx, ""), s.test, s.inner, d)
		if err != nil {
			return nil, err
		}
		s.transactions[d] = tx
	}
	return newSession(s, s.transactions[d]), nil
}

func (s *sandbox) testIsOver() bool { return s.testCtx.Err() != nil }

// isClosing reports whether the outer pool is being closed, by the test or after it.
func (s *sandbox) isClosing() bool {
	err := s.outer.Drain(context.Background(), func(connectionpool.Details) bool { return false })
	return errors.Is(err, connectionpool.ErrPoolClosed)
}

// close closes the outer pool, whose sessions then say which of them were still lent, and rolls everything back.
func (s *sandbox) close() {
	for deadline := time.Now().Add(finishTime); s.outer.Stats().InUse > 0 && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	err := s.outer.Close()
	s.leaks.report(s.test)

	s.mu.Lock()
	defer s.mu.Unlock()
	for _, tx := range s.transactions {
		tx.close()
	}
	if err := errors.Join(err, s.inner.Close()); err != nil {
		s.test.Errorf("pooltest: %v", err)
	}
}
