package sqlbridge

import (
	"strings"
	"sync"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/frames"
)

// A userStmt stands for one *sql.Stmt. database/sql prepares that again on each handle that it meets, and all of
// those stmts have one userStmt, so a connection prepares it only once. Any goroutine may use it.
type userStmt struct {
	madeAt uint64 // by statementClock
	stmts  atomic.Int64

	// These are set if it was prepared on a view itself, and so can outlast a loan.
	view  *viewStatements
	query string
}

// closedUserStmts counts those of all views, so that a connection need look for closed ones only when it has changed.
var closedUserStmts atomic.Uint64

func (u *userStmt) isClosed() bool { return u.stmts.Load() == 0 }

// close follows the end of one of its stmts.
func (u *userStmt) close() {
	v := u.view
	if v == nil {
		u.stmts.Add(-1)
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if u.stmts.Add(-1) > 0 {
		return
	}
	closedUserStmts.Add(1)
	if v.latest[u.query] == u {
		delete(v.latest, u.query)
	}
}

// viewStatements finds the userStmt that database/sql is preparing again. database/sql does not say which statement that is, so
// the statement is found by its text. Of two open statements with one text, the later is found.
type viewStatements struct {
	mu     sync.Mutex
	latest map[string]*userStmt
}

// open returns the userStmt of a new stmt. Only the stack tells whether the user or database/sql has asked for the stmt. v is nil outside a view.
func (v *viewStatements) open(query string, stack *frames.Stack) *userStmt {
	u := &userStmt{madeAt: statementClock.Add(1)}
	again := strings.HasPrefix(stack.SQLMethod, "(*Stmt).") || strings.HasPrefix(stack.SQLMethod, "(*Tx).Stmt")
	if v != nil && (again || strings.HasPrefix(stack.SQLMethod, "(*DB).")) {
		v.mu.Lock()
		defer v.mu.Unlock()
		if known := v.latest[query]; again && known != nil {
			u = known
		} else if v.latest == nil {
			v.latest = make(map[string]*userStmt)
		}
		if u.view == nil {
			u.view, u.query, v.latest[query] = v, query, u
		}
	}
	u.stmts.Add(1)
	return u
}
