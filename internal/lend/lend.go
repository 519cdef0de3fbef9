// Package lend is what the manager, which knows no SQL, and the code that uses
// its connections say to each other.
package lend

import (
	"context"
	"errors"

	"github.com/connectionpool/connectionpool/internal/readahead"
)

// A Verdict is what a borrower says of the connection that it gives back.
type Verdict uint8

// The verdicts, from best to worst.
const (
	Sound         Verdict = iota // lend it again
	NeedsCleaning                // have it cleaned first, while its borrower waits
	Recovering                   // have it cleaned first, but its borrower is out of time and does not wait
	Doubtful                     // ping it first
	Unfit                        // close it
	Dead                         // close it, and ping the tenant's others before they are lent
)

// A Lender takes a connection back. A ticket names one loan, so a second Return with the same
// ticket does nothing. cause, which may be nil, says why the connection is unfit.
type Lender interface {
	Return(ticket uint64, v Verdict, cause error)
	// CountReadAhead precedes the Return of a loan whose rows have been read ahead.
	CountReadAhead()
}

// A SQLConn is a ConnectionPool's connection, which can do more for the manager than close.
type SQLConn interface {
	// Clean finishes what a NeedsCleaning loan left. After an error the connection is closed.
	Clean(ctx context.Context) error
	// Place says which of the server's limits the connection counts against.
	Place() Place
	// Refusal returns why a session that has just been dialed could not be made its tenant's, or
	// nil. It is then as after a refused switch.
	Refusal() error
	// Warning returns why a session that should be able to switch cannot, if that is worth logging.
	Warning() error
	// Running reports whether its borrower is in a call of the driver's, or may be. It does not wait.
	Running() bool
	// OpenResult returns the result that is all of the present loan, or nil.
	OpenResult() *readahead.Result
	// CanSwitch reports whether Switch may be called.
	CanSwitch() bool
	// Switch makes the connection that of another key. After an error it is
	// closed, unless the error matches ErrRefused or ErrElsewhere.
	Switch(ctx context.Context, database string) error
}

// Sharing returns the key that a key has in common with those that it can share
// connections with, or false if it shares with none. It may be nil.
type Sharing[K any] func(K) (common K, shares bool, err error)

var (
	// ErrRefused marks a switch that failed because of its key. The connection
	// is sound, and belongs to nobody.
	ErrRefused = errors.New("scope refused")
	// ErrElsewhere marks a switch that was declined because the key needs another server or login. The connection
	// is sound, and belongs to nobody. The dialer's Locate now gives the key another placement.
	ErrElsewhere = errors.New("the tenant needs another connection")
	// ErrWornOut marks a switch that was declined because the connection is due to be replaced.
	ErrWornOut = errors.New("it is worn out")
	// ErrHook marks the failure of a user's hook between borrowers, which no caller sees.
	ErrHook = errors.New("session reset failed")

	// ErrUnavailable marks a dial that failed because the server cannot be reached, is
	// starting or stopping, or takes no connections just now.
	ErrUnavailable = errors.New("server unavailable")
	// ErrLoginRefused marks a dial whose user or password the server does not accept.
	ErrLoginRefused = errors.New("login refused")
)

// Mark returns an error with the text of err that also matches mark.
func Mark(err, mark error) error { return markedError{err, mark} }

type markedError struct{ err, mark error }

func (e markedError) Error() string        { return e.err.Error() }
func (e markedError) Unwrap() error        { return e.err }
func (e markedError) Is(target error) bool { return target == e.mark }

// A Place is where a connection is. As a limit, its empty fields match any.
type Place struct{ Server, User, Database string }

// Covers reports whether a connection at other counts against the limit p.
func (p Place) Covers(other Place) bool {
	matches := func(limit, name string) bool { return limit == "" || name == "" || limit == name }
	return matches(p.Server, other.Server) && matches(p.User, other.User) && matches(p.Database, other.Database)
}

// A LimitError says which limit a dial has met.
type LimitError struct {
	Limit Place
	Err   error
}

func (e *LimitError) Error() string { return e.Err.Error() }
func (e *LimitError) Unwrap() error { return e.Err }
