package backend

import (
	"context"
	"database/sql/driver"
)

// A Session is one connection to a server. The package's overview gives the order of the calls.
type Session interface {
	// Info is called once, after Open.
	Info() Info
	// SQL returns the connection that borrowers' statements run on. The pool never calls its Close, IsValid or ResetSession.
	SQL() driver.Conn
	// Unwrap returns the driver's own connection, or nil if the borrower may not have it. The pool does not see what then runs on it.
	Unwrap() driver.Conn

	// BeginLoan takes the scope that Locate gave for the borrower's call. It must not wait for the server.
	BeginLoan(scope Scope) (needsSetUp bool)
	// Resume fails if the session is known to be of no more use. The caller then gets another.
	Resume(ctx context.Context) error
	// SetUp runs the user's hooks with the borrower's context. It reports whether a prepared statement may now mean something else.
	SetUp(ctx context.Context) (reinterpreted bool, err error)
	// Explain is given each error that comes from reading rows, and returns the error that the caller is to see.
	Explain(err error) error
	// CheckNothingLeft fails if the loan's only statement has left something that later calls would count on, but
	// cannot have: see [ErrLeavesTxOpen] and [ErrLeavesReadOnly].
	CheckNothingLeft(ctx context.Context) error
	// EndLoan says what is to become of the session, without asking the server. failed says that a call has returned an error.
	// why is logged if the verdict is Unfit.
	EndLoan(failed bool) (v Verdict, why error)
	// Clean does what the verdict has called for. After an error the session is closed.
	Clean(ctx context.Context) error

	// Check asks the server whether the session is alive.
	Check(ctx context.Context) error
	// Switch makes the session that of another tenant with the same login, and drops its prepared statements. After an error
	// the session is closed, unless the error matches [ErrRefused] or [ErrElsewhere].
	Switch(ctx context.Context, database string, to Location) error
	// ForgetStatements says that a migration may have run. No statement that was prepared before may be used again.
	// It must not wait for the server.
	ForgetStatements()
	// Interrupt tries to fail the running call. Any goroutine may call it, and Close follows.
	Interrupt()
	// Close returns once the server has let go of the session, so that the cap holds on the server too.
	Close() error
}

// Info is what does not change in a session's life. Any field may be zero.
type Info struct {
	// Plain says that nothing is known of the driver, so it must get the calls that database/sql would make.
	// The pool then caches no statement unless the user asks for that.
	Plain bool
	// Limit says which of the server's limits on connections the session counts against.
	Limit ServerLimit
	// CanSwitch says that Switch may be called.
	CanSwitch bool
	// Refusal says why the session could not be made its tenant's, though it can serve others. It is as after a refused switch.
	Refusal error
	// Warning says why a session that should be able to switch cannot, if that is worth logging.
	Warning error

	// SlowResume says that Resume runs other people's code, which may hang. The pool then calls it on another goroutine.
	SlowResume bool
	// BehindPooler says that the next transaction may reach another of the server's sessions.
	BehindPooler bool
	// StatementLimit, if above 0, is one more than the server lets a session keep prepared.
	StatementLimit int
	// DrainRows has the pool read the rows that a caller has skipped. The driver would heed no context meanwhile.
	DrainRows bool
	// OnlyReads reports whether the open rows are made one by one as they are read, by a statement that has
	// written nothing. Those that the caller does not read then have no effect, and nor do their errors.
	OnlyReads func() bool
	// Sever closes the session without touching the driver's state, so that it can be taken from a user who has unwrapped it.
	// To have it is also to promise that Interrupt cannot miss, and that Close frees all statements.
	Sever func()
	// Direct returns the session for calls that do not pass through database/sql, such as those of a postgres.DB.
	Direct func(ctx context.Context) (Session, error)
}

// A Verdict says what is to become of a session after a loan.
type Verdict uint8

// The verdicts, from best to worst.
const (
	Sound         Verdict = iota // lend it again
	Untidy                       // lend it again, but have it cleaned if nobody wants it soon
	NeedsCleaning                // have it cleaned first, while its borrower waits
	Recovering                   // have it cleaned first, but its borrower is out of time and does not wait
	Doubtful                     // check it first
	Unfit                        // close it
	Dead                         // it is closed, so check the tenant's others before they are lent
)
