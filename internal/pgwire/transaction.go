package pgwire

import (
	"bytes"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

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
	open     bool
	scoped   bool
	implicit bool // the wire has opened it, and must end it
	copying  bool // see AllowCopy

	controls map[string]sqltext.Control // the prepared statements that need no scope, by name
}

var (
	beginStep  = Step{SQL: "BEGIN"}
	commitStep = Step{SQL: "COMMIT"}

	rollbackMessage, _ = (&pgproto3.Query{String: "ROLLBACK"}).Encode(nil)
)

// AllowCopy lets simple queries pass as they are in a transaction that has its scope, because
// a COPY cannot be sent otherwise. It is only for text that pgx has made.
func (e *editor) AllowCopy(allow bool) { e.copying = allow }

func (e *editor) editUnderScope(request []byte) {
	statements, leavesUnnamed := survey(request)
	// An unnamed step would replace the unnamed statement that pgx means to use in its next request.
	e.named = !e.plan.Pooled && (e.named || leavesUnnamed)
	if !e.open {
		e.addPrelude()
	}

	justParsed := false // the last statement has been let in, and its Bind is still to come
	for m, rest := splitMessage(request); m != nil; m, rest = splitMessage(rest) {
		first, second := twoStrings(m.body())
		switch m.kind() {
		case query:
			e.addSimpleQuery(m, first)
			continue
		case syncKind:
			e.addSync()
			continue
		case parse:
			e.admit(e.noteParse(first, second), statements > 1)
			justParsed = true
		case bind:
			control := e.controls[string(second)]
			if !justParsed {
				e.admit(control, statements > 1)
			}
			e.follow(control)
			justParsed = false
		case describe:
			if describesStatement(m) {
				e.Described, justParsed = true, false
			}
		}
		e.request = append(e.request, m...)
		if m.kind() != 'H' { // a Flush has no answer
			e.awaited = append(e.awaited, show)
		}
	}
}

// survey counts the statements in a request, and reports whether it shares the unnamed statement with another.
func survey(request []byte) (statements int, sharesUnnamed bool) {
	parsed := false
	for m, rest := splitMessage(request); m != nil; m, rest = splitMessage(rest) {
		switch m.kind() {
		case parse:
			parsed = true
		case bind:
			_, statement := twoStrings(m.body())
			statements, sharesUnnamed = statements+1, sharesUnnamed || len(statement) == 0 && !parsed
		case describe:
			if describesStatement(m) {
				statements, sharesUnnamed = statements+1, true
			}
		}
	}
	return statements, sharesUnnamed
}

func describesStatement(m message) bool { return bytes.HasPrefix(m.body(), []byte{'S'}) }

// twoStrings returns the strings with which the body of a Parse, a Bind or a Query begins.
func twoStrings(body []byte) (first, second []byte) {
	first, body, _ = bytes.Cut(body, []byte{0})
	second, _, _ = bytes.Cut(body, []byte{0})
	return first, second
}

// noteParse records what a name stands for from now on.
func (e *editor) noteParse(name, text []byte) sqltext.Control {
	e.Named = e.Named || len(name) > 0
	control := sqltext.PostgresControl(text)
	switch {
	case control == sqltext.NoControl:
		delete(e.controls, string(name))
	case e.controls == nil:
		e.controls = map[string]sqltext.Control{string(name): control}
	default:
		e.controls[string(name)] = control
	}
	return control
}

// admit adds what must precede a statement. several says that the request has others.
func (e *editor) admit(control sqltext.Control, several bool) {
	switch {
	case control != sqltext.NoControl:
		return
	case e.scoped:
		e.request, _ = (&pgproto3.Describe{ObjectType: 'P', Name: Marker}).Encode(e.request)
		e.awaited = append(e.awaited, hideStep)
		return
	case !e.open:
		e.addStep(beginStep, hideStep)
		e.open, e.implicit = true, true
	}
	e.addStep(e.plan.Scope, hideStep)
	e.scoped = true
	if several || !e.implicit {
		// Its statement is empty, since one that reads would hold a snapshot for the whole transaction.
		empty := e.addParse("", hideStep)
		e.request, _ = (&pgproto3.Bind{DestinationPortal: Marker, PreparedStatement: empty}).Encode(e.request)
		e.awaited = append(e.awaited, hideStep)
	}
	if e.plan.Pooled {
		e.addClose("") // or a Bind without a Parse of its own would run the last step again
	}
}

// follow records the effect of running a statement.
func (e *editor) follow(control sqltext.Control) {
	switch control {
	case sqltext.BeginControl:
		e.open, e.implicit = true, false
	case sqltext.EndControl:
		e.open, e.scoped, e.implicit = false, false, false
	}
}

func (e *editor) addSimpleQuery(m message, text []byte) {
	if e.copying && e.scoped {
		e.request = append(e.request, m...)
		return
	}
	control := e.noteParse(nil, text)
	e.admit(control, false)
	e.follow(control)
	e.request, _ = (&pgproto3.Parse{Query: string(text)}).Encode(e.request)
	e.request, _ = (&pgproto3.Bind{}).Encode(e.request)
	e.request, _ = (&pgproto3.Describe{ObjectType: 'P'}).Encode(e.request)
	e.request, _ = (&pgproto3.Execute{}).Encode(e.request)
	e.awaited = append(e.awaited, hide, hide, hideIfNoData, show)
	e.addSync()
}

func (e *editor) addSync() {
	if e.implicit {
		e.addStep(commitStep, hide) // its error, such as a deferred constraint's, is the statement's
	}
	e.request = append(e.request, syncMessage...)
}

// requestEnded takes the server's word on the transaction. If an error has skipped the
// wire's COMMIT, it returns the ROLLBACK to send, whose end pgx sees in place of this one.
func (e *editor) requestEnded(ready message) (reply []byte) {
	idle := bytes.Equal(ready.body(), []byte{'I'})
	if e.implicit && !idle {
		e.implicit = false
		e.awaited = append(e.awaited, hide)
		return rollbackMessage
	}
	e.open, e.scoped, e.implicit = !idle, e.scoped && !idle, false
	return nil
}
