package backend

import (
	"errors"
	"fmt"
)

// A backend wraps its errors in these, or gives them one by [Mark].
var (
	// ErrUnavailable marks a dial that failed because the server cannot be reached, is
	// starting or stopping, or takes no connections just now.
	ErrUnavailable = errors.New("server unavailable")
	// ErrLoginRefused marks a dial whose user or password the server does not accept.
	ErrLoginRefused = errors.New("login refused")
	// ErrRefused marks a dial or a switch that failed because of its tenant. After a switch the session is sound, and belongs to nobody.
	ErrRefused = errors.New("scope refused")
	// ErrElsewhere marks a switch that was declined because the tenant needs another server or login. The session
	// is sound, and belongs to nobody. Locate must now give the tenant another location.
	ErrElsewhere = errors.New("the tenant needs another connection")
	// ErrWornOut marks a switch that was declined because the session is due to be replaced.
	ErrWornOut = errors.New("it is worn out")
	// ErrPurpose marks the refusal, by Locate, of a purpose that the backend never serves.
	ErrPurpose = errors.New("the purpose is not served")
	// ErrHook marks the failure of a user's hook between borrowers, which is logged, since no caller sees it.
	ErrHook = errors.New("session reset failed")
)

// These are for users to read.
var (
	// ErrLeavesTxOpen is the error of a statement that is all of its loan and leaves a transaction open. That would be
	// rolled back, and the statements meant for it would each commit.
	ErrLeavesTxOpen = errors.New("connectionpool: the statement leaves a transaction open, which cannot outlast the call, " +
		"since the next may get another connection: use Begin, or WithDB for a migration tool")
	// ErrLeavesReadOnly is the same for a statement that makes its session read-only. Later writes would run all the same.
	ErrLeavesReadOnly = errors.New("connectionpool: the statement makes its session read-only, which cannot outlast the call, " +
		"since the next may get another connection: use a read-only transaction, a Conn, or the dialer's WithAfterConnect")
	// ErrHidden is the error of a dialer with scopes that the pool cannot reach.
	ErrHidden = errors.New("a dialer with scopes works only if it is given to connectionpool.New itself, and its connections are not wrapped: " +
		"use connectionpool.WrapDriver for middleware, and the dialer's WithBeforeConnect to act on each dial")
)

// NoAnswer returns the error of a commit that was sent, if cause has ended the wait for its answer.
func NoAnswer(cause error) error {
	return fmt.Errorf("connectionpool: the commit was sent, but its outcome is unknown: %w", cause)
}

// Mark returns an error with the text of err that also matches mark.
func Mark(err, mark error) error { return markedError{err, mark} }

type markedError struct{ err, mark error }

func (e markedError) Error() string        { return e.err.Error() }
func (e markedError) Unwrap() error        { return e.err }
func (e markedError) Is(target error) bool { return target == e.mark }

// A ServerLimit names a limit on connections: a server's, or that of a user or a database on it. An empty field matches any.
type ServerLimit struct{ Server, User, Database string }

// Covers reports whether a session whose Info has the limit other counts against l.
func (l ServerLimit) Covers(other ServerLimit) bool {
	matches := func(limit, name string) bool { return limit == "" || name == "" || limit == name }
	return matches(l.Server, other.Server) && matches(l.User, other.User) && matches(l.Database, other.Database)
}

// A LimitError says which limit a dial has met.
type LimitError struct {
	Limit ServerLimit
	Err   error
}

func (e *LimitError) Error() string { return e.Err.Error() }
func (e *LimitError) Unwrap() error { return e.Err }
