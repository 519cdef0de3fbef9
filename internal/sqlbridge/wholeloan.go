package sqlbridge

import (
	"context"
	"errors"
	"runtime"
	"strings"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// A wholeLoanCheck reports whether the loan ends with the present statement, as on a sql.DB but
// not on a sql.Conn. Such a statement must not begin a transaction: that would be rolled back,
// and the statements meant for it would each commit.
//
// It is nil if the connection is known to stay borrowed. It is a function because
// it may walk the stack, which is slow, so it is called only when the answer matters.
type wholeLoanCheck func() bool

// ErrLeavesTxOpen is the error of a statement that is all of its loan and leaves a transaction open.
var ErrLeavesTxOpen = errors.New("connectionpool: the statement leaves a transaction open, which cannot outlast the call, " +
	"since the next may get another connection: use Begin, or WithDB for a migration tool")

func always() bool { return true }

// notOnConn reports whether the present call comes from anything but a sql.Conn.
// To a driver, the first statement on a Conn looks exactly like one on the DB, so
// only the stack can tell. It is read only for a statement where that matters.
func notOnConn() bool { return !calledBy("(*Conn).") }

// calledBy reports whether the nearest run of database/sql's frames on the stack
// has a method whose name begins with prefix.
func calledBy(prefix string) bool {
	var stack [24]uintptr
	frames := runtime.CallersFrames(stack[:runtime.Callers(2, stack[:])])
	for reachedSQL, more := false, true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		method, inSQL := strings.CutPrefix(frame.Function, "database/sql.")
		switch {
		case inSQL && strings.HasPrefix(method, prefix):
			return true
		case reachedSQL && !inSQL:
			return false
		}
		reachedSQL = inSQL
	}
	return false
}

// checkBeforeSending returns an error if the statement must not be sent.
func (l *loan) checkBeforeSending(ctx context.Context, query string, isWholeLoan wholeLoanCheck) error {
	if isWholeLoan != nil && sqltext.Begins(query) && isWholeLoan() {
		return ErrLeavesTxOpen
	}
	err := ctx.Err()
	if err != nil && (isWholeLoan == nil || !isWholeLoan()) {
		// The statement that is refused may be one that frees a lock or resets a role, so the
		// session is closed. Plain drivers do the same.
		l.mustClose.Store(true)
	}
	return err
}

// mayLeaveTx reports whether a statement that has just run must be followed by a
// look at its session. Only a bundled dialer's connection can be asked.
func (c *Conn) mayLeaveTx(isWholeLoan wholeLoanCheck) bool {
	return isWholeLoan != nil && c.traits.Keeper != nil && c.traits.Keeper.MaybeInTx() && isWholeLoan()
}
