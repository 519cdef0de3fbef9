package sqlbridge

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// A view is what a front with one key remembers. A nil view remembers nothing.
type view struct {
	// Migration tools turn foreign keys off in one call, and drop a table in the
	// next. If that met a new connection, the drop would cascade. So a view
	// repeats such settings on each connection that it borrows.
	guards atomic.Pointer[guards]

	keeps bool            // its handles keep their sessions
	owner context.Context // of WithDB, if it keeps them

	mu       sync.Mutex
	sessions []*session
	cause    error // why it can have no more
}

// guards holds the statement that last set each setting. It is never changed.
type guards map[string]string

// guardState says whose guards a connection has been given, and which.
type guardState struct {
	view    *view
	applied *guards
}

func (v *view) hasGuards() bool { return v != nil && v.guards.Load() != nil }

// noteGuard remembers query, which s has run, if it sets a guard for later calls.
func (v *view) noteGuard(query string, lone func() bool, s *session) {
	if v == nil || lone == nil {
		return
	}
	name := sqltext.Guard(query)
	if name == "" || !lone() {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	next := guards{}
	if old := v.guards.Load(); old != nil {
		next = maps.Clone(*old)
	}
	next[name] = query
	v.guards.Store(&next)
	_ = s.call(func() error {
		s.Conn.guards = guardState{view: v}
		return nil
	})
}

// applyGuards gives the connection the guards of v. It first catches up with the
// last view to set any, so that other borrowers do not find foreign keys off
// after that view has turned them on again elsewhere.
func (s *session) applyGuards(ctx context.Context, v *view) error {
	return s.call(func() error {
		c := s.Conn
		ctx, b := c.bind(ctx)
		defer b.release()
		for _, from := range [...]*view{c.guards.view, v} {
			if !from.hasGuards() || c.guards == (guardState{from, from.guards.Load()}) {
				continue
			}
			latest := from.guards.Load()
			for _, query := range *latest {
				_, st, err := forResult.run(ctx, s, query, arguments{}, nil)
				if c.finish(st, binding{}); err != nil {
					s.condemned.Store(true)
					return err
				}
			}
			c.guards = guardState{from, latest}
		}
		return nil
	})
}

// context adds the values of WithDB's context to ctx, since tools often pass none.
func (v *view) context(ctx context.Context) context.Context {
	if !v.keeps {
		return ctx
	}
	if ctx.Done() == nil {
		return withValues{v.owner, ctx}
	}
	return withValues{ctx, context.WithoutCancel(v.owner)}
}

type withValues struct {
	context.Context
	more context.Context
}

func (c withValues) Value(key any) any {
	if value := c.Context.Value(key); value != nil {
		return value
	}
	return c.more.Value(key)
}

// adopt makes s one of those that cutAll ends, if v keeps its sessions.
func (v *view) adopt(s *session) error {
	if !v.keeps {
		return nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.cause != nil {
		s.end()
		return v.cause
	}
	v.sessions = append(slices.DeleteFunc(v.sessions, func(old *session) bool {
		select {
		case <-old.Conn.closed:
			return true
		default:
			return false
		}
	}), s)
	return nil
}

// cutAll has v's connections closed, and returns their sessions.
func (v *view) cutAll(cause error) []*session {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.cause == nil {
		v.cause = cause
	}
	for _, s := range v.sessions {
		s.cut(v.cause)
	}
	return v.sessions
}
