// Package fake is a database that lives in memory, for tests. It notices what a
// pool must never do to a connection.
package fake

import (
	"context"
	"database/sql/driver"
	"fmt"
	"slices"
	"sync"
	"time"
)

// An Op is a call on the server, as a Script sees it.
type Op struct {
	Name  string // dial, switch, exec, query, prepare, begin, commit, rollback, ping, reset or close
	Key   string
	Conn  int // counted from 1, in the order of dialing
	Query string
}

// A Script decides how long a call takes and how it ends.
type Script func(ctx context.Context, op Op) error

// A Server makes connections and keeps the score.
type Server struct {
	mu     sync.Mutex
	script Script
	ops    map[Op]int
	conns  []*Conn
	open   int // from the start of a dial to the end of its close
	peak   int
	faults []string
}

// Play has script decide every call from now on.
func (s *Server) Play(script Script) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.script = script
}

// On has f decide the calls that match pattern, before the script so far does.
func (s *Server) On(pattern Op, f func(context.Context) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	rest := s.script
	s.script = func(ctx context.Context, op Op) error {
		switch {
		case op.matches(pattern):
			return f(ctx)
		case rest != nil:
			return rest(ctx, op)
		}
		return nil
	}
}

// matches takes the zero fields of pattern to match anything.
func (op Op) matches(pattern Op) bool {
	return (pattern.Name == "" || pattern.Name == op.Name) && (pattern.Key == "" || pattern.Key == op.Key) &&
		(pattern.Conn == 0 || pattern.Conn == op.Conn) && (pattern.Query == "" || pattern.Query == op.Query)
}

// Fail is for On: the call fails at once.
func Fail(err error) func(context.Context) error { return func(context.Context) error { return err } }

// Take is for On: the call takes d, or ends with its context.
func Take(d time.Duration) func(context.Context) error {
	return func(ctx context.Context) error {
		select {
		case <-time.After(d):
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Hang is for On: the call ignores its context until release is closed.
func Hang(release <-chan struct{}) func(context.Context) error {
	return func(context.Context) error {
		<-release
		return nil
	}
}

func (s *Server) run(ctx context.Context, op Op) error {
	s.mu.Lock()
	if s.ops == nil {
		s.ops = make(map[Op]int)
	}
	s.ops[op]++
	script := s.script
	s.mu.Unlock()
	if script == nil {
		return nil
	}
	return script(ctx, op)
}

// Dial opens a connection for key.
func (s *Server) Dial(ctx context.Context, key string) (_ *Conn, err error) {
	s.mu.Lock()
	c := &Conn{server: s, Key: key, ID: len(s.conns) + 1}
	s.conns = append(s.conns, c)
	s.open++
	s.peak = max(s.peak, s.open)
	s.mu.Unlock()

	err = driver.ErrBadConn // stays if the script panics
	defer func() {
		if err != nil {
			c.closed.Store(true)
			s.gone(c)
		}
	}()
	if err = s.run(ctx, c.op("dial", "")); err != nil {
		return nil, err
	}
	return c, nil
}

func (s *Server) gone(c *Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open--
	c.gone = true
}

func (s *Server) fault(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults = append(s.faults, fmt.Sprintf(format, args...))
}

// Count returns how many calls have matched pattern.
func (s *Server) Count(pattern Op) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for op, times := range s.ops {
		if op.matches(pattern) {
			n += times
		}
	}
	return n
}

// Open returns the keys of the connections that are open or opening, sorted.
func (s *Server) Open() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	keys := []string{}
	for _, c := range s.conns {
		if !c.gone {
			keys = append(keys, c.Key)
		}
	}
	slices.Sort(keys)
	return keys
}

// Peak returns the most connections that were open at once since the last call.
func (s *Server) Peak() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	peak := s.peak
	s.peak = s.open
	return peak
}

// Faults returns the misuses so far.
func (s *Server) Faults() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.faults)
}
