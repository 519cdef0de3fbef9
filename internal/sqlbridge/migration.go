package sqlbridge

import (
	"context"
	"slices"
	"sync"

	"github.com/connectionpool/connectionpool/internal/backend"
)

// A migration is one call of WithDB. Its handles keep their loans, and it ends them all.
// Any goroutine may use it.
type migration struct {
	ctx     context.Context
	purpose backend.Purpose

	mu    sync.Mutex
	loans []*loan
	cause error // why it has ended, or nil
}

// context adds the values of WithDB's context to ctx, since tools often pass none.
func (m *migration) context(ctx context.Context) context.Context {
	if ctx.Done() == nil {
		return WithValuesOf(m.ctx, ctx)
	}
	return WithValuesOf(ctx, m.ctx)
}

// adopt makes l one of those that abortAll ends.
func (m *migration) adopt(l *loan) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.cause != nil {
		l.end()
		return m.cause
	}
	m.loans = append(slices.DeleteFunc(m.loans, func(old *loan) bool {
		select {
		case <-old.Conn.closed:
			return true
		default:
			return false
		}
	}), l)
	return nil
}

// abortAll has m's connections closed, and returns their loans.
func (m *migration) abortAll(cause error) []*loan {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.cause == nil {
		m.cause = cause
	}
	for _, l := range m.loans {
		l.abort(m.cause)
	}
	return m.loans
}

func (m *migration) hasBorrowed() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.loans) > 0
}
