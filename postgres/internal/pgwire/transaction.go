package pgwire

import "github.com/connectionpool/connectionpool/internal/sqltext"

// Behind a pooler each transaction may get another session, so the scope is the transaction's.
// Under a plan with a Scope, a statement runs in that scope or not at all. Three things see to that.
//
//   - Every statement is inside a transaction block, which the wire opens and commits itself if
//     the caller has none. The server lets no procedure commit inside one.
//   - A simple query is sent as a prepared one, so the server refuses it if it is several statements.
//   - The scope is set together with a marker, which is a portal. Like the scope it ends with
//     the transaction. Each later statement is preceded by a look at it, which fails if it is gone.
//
// Text is read only to know the statements that need no scope, such as BEGIN. One that is not
// recognized is treated like any other, so a mistake there gives an error and no wrong row.

// Marker is the name of that portal.
const Marker = "connectionpool_scope"

// A transaction is what the editor expects of the session's transaction, once the server
// has run all that has been sent. The marker catches it when it is wrong.
type transaction struct {
	open, scoped bool
	several      bool            // the request has more than one statement
	justParsed   bool            // the last statement has been let in, and its Bind is still to come
	control      sqltext.Control // of that statement

	// Copying lets simple queries pass as they are in a transaction that has its scope, because
	// a COPY cannot be sent otherwise. It is only for text that pgx has made.
	Copying bool
}

func (e *editor) scopesTransactions() bool { return e.plan.Scope.SQL != "" }

// followStatus takes the server's word on the transaction.
func (e *editor) followStatus() {
	e.open = e.status != 'I'
	e.scoped, e.justParsed = e.scoped && e.open, false
}

func (e *editor) beforeParse(text []byte) {
	if e.scopesTransactions() {
		e.control, e.justParsed = sqltext.PostgresControl(text), true
		e.admit()
	}
}

// beforeBind precedes a run of st, which is nil if the wire does not know the statement.
func (e *editor) beforeBind(st *statement) {
	if !e.scopesTransactions() {
		return
	}
	if !e.justParsed {
		e.control = sqltext.NoControl
		if st != nil {
			e.control = sqltext.PostgresControl([]byte(st.text))
		}
		e.admit()
	}
	e.justParsed = false
	switch e.control {
	case sqltext.BeginControl:
		e.open, e.ownsTransaction = true, false
	case sqltext.EndControl:
		e.open, e.scoped, e.ownsTransaction = false, false, false
	}
}

// admit adds what must precede a statement.
func (e *editor) admit() {
	scoping := answer{treatment: hide, step: Scoping}
	switch {
	case e.control == sqltext.BeginControl && !e.open:
		// Only a query can check the scope, and in the caller's transaction that would take its snapshot too early.
		e.addSteps(Begin, e.plan.Scope, Rollback)
		return
	case e.control != sqltext.NoControl:
		return
	case e.scoped:
		e.add(describe, scoping, "P"+Marker)
		return
	case e.open:
		e.addSteps(e.plan.Locals()...)
	default:
		e.open, e.ownsTransaction = true, true
		e.addSteps(Step{SQL: "BEGIN", Kind: Scoping}, e.plan.Scope)
	}
	e.scoped = true
	if e.several || !e.ownsTransaction {
		e.addUnnamedParse("", scoping) // a statement that reads would hold a snapshot for the whole transaction
		e.addBind(Marker, "", nil, scoping)
	}
}

// addQuery adds a simple query of pgx's.
func (e *editor) addQuery(m message, text []byte) {
	if !e.scopesTransactions() || e.Copying && e.scoped {
		e.loseUnnamed()
		e.pass(m)
		return
	}
	e.beforeParse(text)
	e.addUnnamedParse(string(text), answer{treatment: hide})
	e.beforeBind(nil)
	e.addBind("", "", nil, answer{treatment: hide})
	e.add(describe, answer{treatment: hideIfNoData}, "P")
	e.add(execute, answer{}, "", "\x00\x00\x00")
	e.beforeSync()
	e.add(syncKind, answer{})
}

func (e *editor) beforeSync() {
	if e.ownsTransaction {
		e.addStep(Commit, answer{treatment: hide}) // its error, such as a deferred constraint's, is the statement's
		e.open, e.scoped, e.ownsTransaction = false, false, false
	}
	if !e.open {
		e.LeftOver = false
		e.addSteps(e.plan.Finale...)
	}
}

// addRollback ends a transaction of the wire's that has failed. A session's lock would outlast that.
func (e *editor) addRollback() {
	if len(e.plan.Finale) == 0 {
		e.add(query, answer{treatment: hide}, Rollback.SQL)
		return
	}
	e.addSteps(Step{SQL: Rollback.SQL, Kind: Finishing})
	e.addSteps(e.plan.Finale...)
	e.add(syncKind, answer{treatment: hide})
}
