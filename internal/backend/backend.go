package backend

import "context"

// A Backend finds tenants and opens sessions for them. Its methods are called concurrently.
// D is connectionpool.Details, which this package cannot import.
type Backend[D any] interface {
	// Locate says where a call is to run. It runs on the caller's goroutine for every call, so it must be quick.
	// The scope is nil unless it can differ from one call to the next. The session gets it in BeginLoan.
	Locate(ctx context.Context, details D, purpose Purpose) (Location, Scope, error)
	// Open dials a session. ctx has the values of the call that has caused the dial, but not its deadline.
	Open(ctx context.Context, details D, at Location) (Session, error)
}

// A Purpose says why a caller needs a session.
type Purpose uint8

// The purposes.
const (
	Query    Purpose = iota // an ordinary call
	Reload                  // an ordinary call that a fleet's reload makes, which a pause does not hold up
	WithDB                  // its borrower keeps the session for as long as it likes, and then closes it
	AllRows                 // as WithDB, and no policy may filter the session's rows
	Listener                // its borrower keeps the session until the pool takes it back
)

// PassesPauses reports whether such a call runs while its database is paused.
func (p Purpose) PassesPauses() bool { return p != Query && p != Listener }

// KeepsSession reports whether the borrower has the session until that is closed. The pool sets such a loan no time limit.
func (p Purpose) KeepsSession() bool { return p >= WithDB }

// A Location says which sessions can serve a call. The zero Location is that of a tenant with a database of its own.
type Location struct {
	// SharedDatabase is not empty if the tenant shares sessions with the others that have this name and the same login.
	// The pool moves a session between them by its Switch. To pause this name is to pause them all.
	SharedDatabase string
	// Scope is what is set in the tenant's sessions, in a form that only the backend reads. If it is not empty,
	// a session must refuse every statement outside a loan, since nobody has said whose that statement is.
	Scope string
	// FreeSwitch says that shared sessions belong to no tenant, so the pool moves one without calling Switch.
	FreeSwitch bool
	// Purpose is Query, unless the sessions are kept for the calls of another purpose, and shared with no other tenant. Locate sets it
	// if WithDB needs a different kind of session. The pool sets it for all rows, for a listener, and for a call that passes a pause.
	Purpose Purpose
}

// A Scope is what a backend sets in a session for one loan alone.
type Scope interface {
	// Encode returns a text that is equal for equal scopes.
	Encode() string
}
