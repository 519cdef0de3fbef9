package sqlbridge

import (
	"context"
	"database/sql/driver"

	"github.com/connectionpool/connectionpool/internal/lend"
)

// Traits are what a bundled dialer's connection can do beyond package driver.
// It tells the bridge through a method Traits() Traits. Any field may be zero.
type Traits struct {
	// Keeper takes the place of the driver's ResetSession and IsValid.
	Keeper Keeper
	// Interrupt tries to fail the running call from another goroutine.
	Interrupt func()
	// InterruptIsSure says that it cannot miss. The bridge then passes the caller's context
	// unchanged, and statements are not closed one by one before the connection is.
	InterruptIsSure bool
	// Sever ends the session without touching the driver's state, so that a
	// connection that a user may be in the middle of can be taken back.
	Sever func()
	// Explain gives the error of rows that the end of a context has cut short.
	Explain func(error) error
	// DrainRows says that the driver must not skip unread rows by itself. It then heeds no context, and hangs after an error in one.
	DrainRows bool
	// OnlyReads reports whether the open rows are made one by one as they are read, by a statement that has
	// written nothing. Those that the caller does not read then have no effect, and nor do their errors.
	OnlyReads func() bool
	// StatementLimit, if above 0, is one more than the server lets a connection keep prepared.
	StatementLimit int
	// Place says which of the server's limits the connection counts against.
	Place lend.Place
	// ForgetsSettings says that a session's settings end with the transaction that has made them.
	ForgetsSettings bool
	// Refusal and Warning are as for [lend.SQLConn].
	Refusal, Warning error
	// Switch is as for [lend.SQLConn].
	Switch func(ctx context.Context, database string) error
}

// TraitsOf returns the traits of raw, which are zero for other people's drivers.
func TraitsOf(raw driver.Conn) Traits {
	if bundled, ok := raw.(interface{ Traits() Traits }); ok {
		return bundled.Traits()
	}
	return Traits{}
}

// A Keeper looks after a session from one borrower to the next.
type Keeper interface {
	// Resume checks that the session can run another statement. It seldom waits for the server.
	Resume(ctx context.Context) error
	// NeedsPreparing reports whether PrepareSession must run before the next borrower's first statement.
	NeedsPreparing() bool
	// PrepareSession prepares the session with its borrower's context, and reports whether
	// statements may now mean something else.
	PrepareSession(ctx context.Context) (reinterpreted bool, err error)

	// MaybeInTx reports, without asking the server, whether CheckTx could be true.
	MaybeInTx() bool
	// CheckTx asks the server whether the statements so far have left work that a rollback would undo.
	CheckTx(ctx context.Context) bool

	// EndLoan says how the last borrower has left the session, without asking the server. The verdict
	// is Dead if the session is closed, and never Doubtful. why is nil unless it is Unfit.
	EndLoan() (v lend.Verdict, why error)
	// Clean does what NeedsCleaning and Recovering call for. After an error the session is closed.
	Clean(ctx context.Context) error
}
