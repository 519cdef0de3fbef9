package sqlbridge

import (
	"context"
	"slices"
	"sync"
)

// A migration is one call of WithDB. Its handles keep their sessions, and it ends them all.
// Any goroutine may use it.
type migration struct {
	ctx context.Context

	mu       sync.Mutex
	sessions []*session
	cause    error // why it can have no more
}

// context adds the values of WithDB's context to ctx, since tools often pass none.
func (m *migration) context(ctx context.Context) context.Context {
	if ctx.Done() == nil {
		return withValues{m.ctx, ctx}
	}
	return withValues{ctx, context.WithoutCancel(m.ctx)}
}

// withValues is a context that also has the values of another.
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

// adopt makes s one of those that cutAll ends.
func (m *migration) adopt(s *session) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.cause != nil {
		s.end()
		return m.cause
	}
	m.sessions = append(slices.DeleteFunc(m.sessions, func(old *session) bool {
		select {
		case <-old.Conn.closed:
			return true
		default:
			return false
		}
	}), s)
	return nil
}

// cutAll has m's connections closed, and returns their sessions.
func (m *migration) cutAll(cause error) []*session {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.cause == nil {
		m.cause = cause
	}
	for _, s := range m.sessions {
		s.cut(m.cause)
	}
	return m.sessions
}
