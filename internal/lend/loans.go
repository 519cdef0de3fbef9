package lend

import (
	"context"
	"sync"
)

// A Loan is what a dialer's connection is told of its borrower.
type Loan struct {
	// Number counts the connection's loans from 1.
	Number uint64
	// Scope is nil unless the pool has asked the dialer's Locate, and that has given one.
	Scope CallScope
	// Epoch advances whenever the pool has reason to think that a schema has changed.
	Epoch uint64
}

// Loans is where the pool posts each loan of one connection. It reaches the dialer in the dial's
// context, so it works however the connection is wrapped. It is safe for concurrent use.
type Loans struct {
	mu     sync.Mutex
	latest Loan
}

// Begin posts a new loan. It does nothing if l is nil.
func (l *Loans) Begin(scope CallScope, epoch uint64) {
	if l != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.latest = Loan{Number: l.latest.Number + 1, Scope: scope, Epoch: epoch}
	}
}

// Latest returns the zero Loan if there has been none, or l is nil.
func (l *Loans) Latest() Loan {
	if l == nil {
		return Loan{}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.latest
}

type loansKey struct{}

// WithLoans returns the context for the dial of a connection whose loans are posted in l.
func WithLoans(ctx context.Context, l *Loans) context.Context {
	return context.WithValue(ctx, loansKey{}, l)
}

// LoansIn returns the Loans of a dial, or nil if no pool has made its context.
func LoansIn(ctx context.Context) *Loans {
	l, _ := ctx.Value(loansKey{}).(*Loans)
	return l
}
