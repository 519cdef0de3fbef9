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

// roomy is a cap that no test should meet.
const roomy = 1000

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
//   - A cancelled statement has a second to finish, or the connection is lost.
//   - On MySQL and MariaDB, DDL commits, which fails the test. Migrate beforehand.
//   - On SQLite, a test that writes to a file waits for any other that has.
func Sandbox(t testing.TB, d connectionpool.Dialer) *connectionpool.ConnectionPool {
	t.Helper()
	inner, err := connectionpool.New(d, connectionpool.Config{MaxConnections: roomy})
	if err != nil {
		t.Fatalf("pooltest: %v", err)
	}
	s := &sandbox{t: t, inner: inner, boxes: make(map[connectionpool.Details]*box)}
	// A view's ping waits for its turn, so the pool must not send any.
	outer, err := connectionpool.New(s, connectionpool.Config{MaxConnections: roomy, HealthCheckInterval: -1, CheckAfterIdle: -1})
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

// A sandbox is the outer pool's dialer. Its connections are views of boxes,
// which hold the inner pool's real ones.
type sandbox struct {
	t     testing.TB
	inner *connectionpool.ConnectionPool

	mu    sync.Mutex
	boxes map[connectionpool.Details]*box
}

func (s *sandbox) Dial(ctx context.Context, d connectionpool.Details) (driver.Conn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.boxes[d] == nil {
		b, err := openBox(ctx, s.t, s.inner, d)
		if err != nil {
			return nil, err
		}
		s.boxes[d] = b
	}
	return &view{box: s.boxes[d]}, nil
}

func (s *sandbox) close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, b := range s.boxes {
		b.close()
	}
	return s.inner.Close()
}
