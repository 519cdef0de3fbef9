// Package pooltest gives a test a connection pool whose work is undone when the
// test ends.
package pooltest

import (
	"context"
	"database/sql/driver"
	"errors"
	"sync"
	"testing"

	"github.com/connectionpool/connectionpool"
)

// sandboxCap is a cap that no test should meet.
const sandboxCap = 1000

// Sandbox returns a pool in which all work for one tenant runs on one
// connection from d, inside a transaction that is rolled back when the test ends.
//
// The code under test may begin, commit and roll back, which become savepoints.
// It may go on after a statement error, and call from several goroutines. If
// the connection or the transaction is lost, the test fails with the cause.
//
// Because there is one connection:
//   - While a transaction is open, other calls for its tenant wait for it.
//   - Rows are read into memory before they are returned.
//   - Transaction options are ignored, and deferred constraints never checked.
//   - SET LOCAL lasts past a commit. That can hide a missing tenant in a test of
//     row-level security, unless the tenant is set by a postgres.Scope.
//   - Calls for every target run on the default one, so a replica's reads see the test's writes.
//   - Under postgres.WithTransactionScope, a tenant keeps the scope of its first call.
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
	s := &sandbox{t: t, inner: inner, transactions: make(map[connectionpool.Details]*tenantTx)}
	// An outerConn's ping waits for its turn, so the pool must not send any.
	outer, err := connectionpool.New(s, connectionpool.Config{MaxConnections: sandboxCap, HealthCheckInterval: -1, CheckAfterIdle: -1})
	if err != nil {
		t.Fatalf("pooltest: %v", errors.Join(err, inner.Close()))
	}
	t.Cleanup(func() {
		if err := errors.Join(outer.Close(), s.close()); err != nil {
			t.Errorf("pooltest: %v", err)
		}
	})
	return outer
}

// A sandbox is the dialer of the outer pool, which the test uses. Each outerConn passes its
// statements to its tenant's tenantTx, which holds a real connection of the inner pool.
type sandbox struct {
	t     testing.TB
	inner *connectionpool.ConnectionPool

	mu           sync.Mutex
	transactions map[connectionpool.Details]*tenantTx
}

func (s *sandbox) Dial(ctx context.Context, d connectionpool.Details) (driver.Conn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.transactions[d] == nil {
		t, err := beginTenantTx(connectionpool.WithTarget(ctx, ""), s.t, s.inner, d)
		if err != nil {
			return nil, err
		}
		s.transactions[d] = t
	}
	return &outerConn{tx: s.transactions[d]}, nil
}

func (s *sandbox) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.transactions {
		t.close()
	}
	return s.inner.Close()
}
