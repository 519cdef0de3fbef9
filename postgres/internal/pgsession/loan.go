package pgsession

import (
	"context"
	"database/sql/driver"
	"fmt"
	"time"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
	"github.com/connectionpool/connectionpool/postgres/internal/pgxcompat"
)

//revive:disable:exported // backend.Session describes the methods that have no comment.

const (
	// DISCARD ALL, less what would break pgx's prepared statements.
	resetSQL = `CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ALL; UNLISTEN *;
		SELECT pg_catalog.pg_advisory_unlock_all(); DISCARD TEMP; DISCARD SEQUENCES`

	// A connection handed straight on has had no time to die, and is spared a system call.
	peekAfter = 200 * time.Microsecond
	// unaskedTimeout is how long the rest of a message may take that has begun to arrive.
	unaskedTimeout = 100 * time.Millisecond
)

func (s *Session) hasDeferredWork() bool { return s.wire.Recovering() || s.mustRollBack }

// catchUp does what was put off, and drops statements that may be stale.
func (s *Session) catchUp(ctx context.Context) error {
	if err := s.wire.Recover(ctx); err != nil {
		return err
	}
	if s.pg.IsBusy() {
		return nil // pgx will say so
	}
	if s.mustRollBack && s.InTx() {
		s.wire.SpareSession(false)
		if _, err := s.pgx.Exec(ctx, "rollback"); err != nil {
			return err
		}
	}
	s.mustRollBack = false
	switch {
	case s.loan.exposed: // its borrower may be using a statement by its name
	case s.statements.stale, s.wire.Stale:
		s.dropStatements()
	case s.wire.MustForget:
		s.forgetStatements()
	}
	return nil
}

func (s *Session) BeginLoan(scope backend.Scope) (needsSetUp bool) {
	s.loan.lent = true
	s.loan.scope, _ = scope.(*Scope)
	return s.options.AfterConnect != nil && (s.options.ResetSession || s.hook.due)
}

// enterLoan gives the wire the plan of the present loan, unless it has it.
func (s *Session) enterLoan(ctx context.Context) error {
	switch {
	case s.loan.begun:
		return nil
	case s.scoped && !s.loan.lent:
		return fmt.Errorf("postgres: %w", backend.ErrHidden)
	case s.pg.TxStatus() != 'I', s.fitness.unfit != nil: // under WithDB, whose sessions the pool does not replace between calls
		s.wire.Interrupt()
		return driver.ErrBadConn
	}
	err := s.scoping.begin(ctx)
	s.loan.begun = err == nil
	return err
}

// leaveLoan drops the loan's scope, so that no later statement can run in it.
func (s *Session) leaveLoan() {
	if s.loan.begun {
		s.scoping.end()
	}
	s.loan.begun = false
	s.wire.SetPlan(pgwire.Plan{})
}

// Resume stands in for pgx's ResetSession, whose pings would double the pool's checks.
func (s *Session) Resume(ctx context.Context) error {
	if s.hasDeferredWork() {
		if err := s.catchUp(ctx); err != nil {
			return err
		}
	}
	if s.pg.IsClosed() || s.wire.Interrupted() || s.pg.TxStatus() != 'I' {
		return driver.ErrBadConn
	}
	// A server that speaks unasked has a notification, or is saying goodbye.
	for time.Since(s.returned) > peekAfter && s.wire.HasUnread() {
		if err := s.receiveUnasked(); err != nil {
			return err
		}
		if ctx.Err() != nil {
			break
		}
	}
	return nil
}

func (s *Session) receiveUnasked() error {
	ctx, cancel := context.WithTimeout(context.Background(), unaskedTimeout)
	defer cancel()
	s.wire.SpareSession(false)
	for more := true; more; more = s.wire.HasBuffered() {
		if _, err := s.pg.ReceiveMessage(ctx); err != nil {
			s.wire.Interrupt()
			return err
		}
	}
	return nil
}

// SetUp runs the hook with the borrower's context. If the hook has run already for a dial
// or a switch, its work is cleared first, since that may have been for another caller.
func (s *Session) SetUp(ctx context.Context) (reinterpreted bool, err error) {
	if s.hook.ran {
		if err := s.clear(ctx); err != nil {
			return false, err
		}
	}
	return false, dialkit.HookError(s.runHookAndCheck(ctx))
}

// InTx reports whether a transaction is open, which the server says after each request.
func (s *Session) InTx() bool { return s.pg.TxStatus() != 'I' }

func (s *Session) CheckNothingLeft(ctx context.Context) error {
	switch {
	case s.InTx():
		return backend.ErrLeavesTxOpen
	case s.wire.LeftOver, s.madeItselfReadOnly(ctx):
		s.wire.LeftOver = false
		return backend.ErrLeavesReadOnly
	}
	return nil
}

func (s *Session) EndLoan(bool) (backend.Verdict, error) {
	s.returned, s.loan.exposed, s.loan.lent, s.loan.scope = time.Now(), false, false, nil
	s.wire.SetBorrower(nil)
	if s.pg.IsClosed() {
		return backend.Dead, nil
	}
	if s.wire.Recovering() {
		s.loan.timedOut = true
		return backend.Recovering, nil // Clean does the rest, once the wire is its own again
	}
	if s.pg.TxStatus() == 'I' { // or else a rollback is to come, or WithDB keeps the session with its transaction
		s.leaveLoan()
	}
	switch why := s.whyUnfit(); {
	case why != nil:
		return backend.Unfit, why
	case s.hasDeferredWork(), s.loan.timedOut:
		return backend.Recovering, nil
	case s.options.ResetSession:
		return backend.NeedsCleaning, nil
	}
	if err := s.finishLoan(); err != nil {
		return backend.Unfit, err
	}
	if s.mayHoldLock {
		return backend.Untidy, nil
	}
	return backend.Sound, nil
}

// finishLoan is the last step before the session is lent again.
func (s *Session) finishLoan() error {
	if s.looksDemoted() {
		return errDemoted
	}
	s.fitness.refusedWrite, s.loan.timedOut = false, false
	s.lastCalls.Forget()
	s.wire.Shrink()
	return nil
}

func (s *Session) Clean(ctx context.Context) error {
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	s.leaveLoan()
	err := s.whyUnfit()
	switch {
	case err != nil:
	case s.loan.timedOut && !s.pooled:
		err = s.scoping.discard(ctx)
	case s.options.ResetSession:
		err = s.clear(ctx)
	case s.mayHoldLock:
		err = s.scoping.unlock(ctx)
	}
	s.mayHoldLock = false
	if err != nil {
		return err
	}
	return s.finishLoan()
}

// clear undoes all that borrowers and the hook have done to the session, but keeps its statements.
func (s *Session) clear(ctx context.Context) error {
	s.wire.SpareSession(false)
	err := s.pg.Exec(ctx, resetSQL).Close()
	if sqlState(err) != "" && s.isSound() { // as when a function has been revoked
		return s.scoping.discard(ctx)
	} else if err != nil {
		return err
	}
	s.dropNotifications()
	s.hook.ran, s.fitness.readOnlyMeant = false, false
	return s.scoping.restore(ctx)
}

func (s *Session) dropNotifications() {
	s.wire.Notified = false
	for {
		if _, err := s.pgx.WaitForNotification(pgxcompat.Ended); err != nil {
			return
		}
	}
}
