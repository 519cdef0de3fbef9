package sqlbridge

import (
	"context"
	"errors"
	"runtime"
	"strings"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// A statement is lone if its loan ends with it. A transaction that it began would
// be rolled back, and the statements meant for that transaction would each commit.

// ErrLoneBegin is the error of a lone statement that leaves a transaction open.
var ErrLoneBegin = errors.New("connectionpool: the statement leaves a transaction open, which cannot outlast the call, " +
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

// refuse returns the error of a statement that must not be sent.
func (s *session) refuse(ctx context.Context, query string, lone func() bool) error {
	if lone != nil && sqltext.Begins(query) && lone() {
		return ErrLoneBegin
	}
	err := ctx.Err()
	if err != nil && (lone == nil || !lone()) {
		// It may have been the statement that frees a lock or a role. Plain drivers close such a session too.
		s.condemned.Store(true)
	}
	return err
}

// mayLeaveTx reports whether a statement that has just run must be followed by a
// look at its session. Only a bundled dialer's connection can be asked.
func (c *Conn) mayLeaveTx(lone func() bool) bool {
	return lone != nil && c.traits.Keeper != nil && c.traits.Keeper.MaybeInTx() && lone()
}
