package testdb

import (
	"errors"
	"os"
	"sync"
	"testing"
)

// ErrNotInstalled means that a server's binaries are missing.
var ErrNotInstalled = errors.New("not installed")

// Require ends the test if err is not nil. A server that is not installed
// causes a skip, unless REQUIRE_SERVERS is set, as it is in CI.
func Require(t testing.TB, err error) {
	t.Helper()
	if errors.Is(err, ErrNotInstalled) && os.Getenv("REQUIRE_SERVERS") == "" {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
}

type stopper interface{ Stop() }

// SkipIfShort skips a test that needs a server, under go test -short.
func SkipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("it needs a server")
	}
}

// Own starts a server for one test.
func Own[S stopper](t testing.TB, start func(...string) (S, error), settings ...string) S {
	t.Helper()
	SkipIfShort(t)
	server, err := start(settings...)
	Require(t, err)
	t.Cleanup(server.Stop)
	return server
}

// A Shared server starts for the first test that needs it. See StopAfter.
type Shared[S stopper] struct {
	Start  func(...string) (S, error)
	once   sync.Once
	server S
	err    error
}

// Get returns the running server.
func (s *Shared[S]) Get(t testing.TB) S {
	t.Helper()
	SkipIfShort(t)
	s.once.Do(func() { s.server, s.err = s.Start() })
	Require(t, s.err)
	return s.server
}

// Stop stops the server, if it was started.
func (s *Shared[S]) Stop() {
	s.once.Do(func() { s.err = errors.New("never started") })
	if s.err == nil {
		s.server.Stop()
	}
}

// StopAfter returns m, for TestMain, with the shared servers stopped after its tests.
func StopAfter(m *testing.M, shared ...stopper) interface{ Run() int } { return stopAfter{m, shared} }

type stopAfter struct {
	m      *testing.M
	shared []stopper
}

func (s stopAfter) Run() int {
	for _, server := range s.shared {
		defer server.Stop()
	}
	return s.m.Run()
}
