package pgwire

import (
	"bytes"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"
)

// An answer says what to do with the server's answer to one message. The zero answer is shown to pgx.
type answer struct {
	to        byte // the kind of that message
	treatment treatment
	step      StepKind   // that the message belongs to; the error of any other message is pgx's own
	statement *statement // that the message names, or nil
	runs      *statement // that an Execute of pgx's runs, or nil
	pgxName   string     // which pgx has given the statement, if this answers its Parse

	inOwnTransaction, endsPrelude, endsRepair bool
}

type treatment uint8

const (
	show treatment = iota
	hide
	hideIfNoData // a simple query says nothing of its columns if it has none
	hideIfKnown  // the columns are hidden if they are those that pgx has been told
)

// A failure is what must be done about an error, once the server is ready again.
type failure struct {
	mustRollBack bool // it has aborted a transaction of the wire's
	mustResend   bool // pgx has not been told of it
	muted        bool // pgx has been told of one that the wire has made up, and is to see no more
}

// filter takes the server's next message. It returns what pgx is to see, and what must be sent at once. Either may be nil.
func (e *editor) filter(m message) (visible message, reply []byte) {
	var a answer
	if e.Unanswered() {
		a = e.awaited[e.answered]
	}
	switch m.kind() {
	case parameterStatus:
		return m, nil
	case notification:
		e.Notified = true
		return unless(e.plan.DropEarlyNotifications && e.PreludeIsDue(), m), nil
	case notice:
		return unless(a.step != NoStep || e.muted, m), nil
	case readyForQuery:
		return e.requestEnded(m)
	case errorResponse:
		return e.requestFailed(m, a)
	}

	if e.Unanswered() && a.to != query && a.to != syncKind && endsAnswer(m.kind()) {
		e.answered++
	}
	if madeUp := e.note(m, a); madeUp != nil && !e.muted {
		e.muted, e.original = true, e.original[:0]
		return madeUp, nil
	}
	hidden := a.treatment == hide || a.treatment == hideIfNoData && m.kind() == noData || a.treatment == hideIfKnown && a.statement.hasColumns(m)
	if !hidden {
		e.original = e.original[:0]
	}
	return unless(hidden || e.muted, m), nil
}

func unless(hidden bool, m message) message {
	if hidden {
		return nil
	}
	return m
}

// endsAnswer reports whether a message is the last of the answer to one of the client's.
func endsAnswer(kind byte) bool {
	switch kind {
	case parseComplete, bindComplete, closeComplete, rowDescription, noData, commandComplete, emptyQuery, portalSuspended:
		return true
	}
	return false
}

// note learns what it can from m. It may return an error for pgx to see in its place.
func (e *editor) note(m message, a answer) (madeUp message) {
	e.sentColumns = e.sentColumns || m.kind() == rowDescription
	switch {
	case m.kind() == commandComplete && a.step != NoStep:
		e.stepRan(m, a)
	case m.kind() == commandComplete && a.treatment == show:
		return e.statementRan(m, a)
	case m.kind() == dataRow && a.step == Reading:
		var row pgproto3.DataRow
		if row.Decode(bytes.Clone(m.body())) == nil {
			e.rows = append(e.rows, row.Values)
		}
	case m.kind() == dataRow && a.step == Watching:
		e.Watched = append(e.Watched[:0], m.body()...)
	case m.kind() == dataRow && a.step == Finishing && len(m.body()) == 2: // a row with no columns
		e.LeftOver = true
	case a.statement != nil && a.step == NoStep:
		return e.noteStatement(m, a)
	}
	return nil
}

func (e *editor) stepRan(m message, a answer) {
	if a.step == Probing {
		e.Found = string(m.body()) != "SELECT 0\x00"
	}
	if a.endsPrelude {
		e.plan.Prelude = nil
	}
	e.wasReset = e.wasReset && !a.endsRepair
}

// statementRan takes the tag with which the server says what a borrower's statement has done.
func (e *editor) statementRan(m message, a answer) (madeUp message) {
	hadColumns := e.sentColumns
	e.sentColumns = false
	verb, object, _ := bytes.Cut(bytes.TrimSuffix(m.body(), []byte{0}), []byte{' '})
	switch string(verb) {
	case "BEGIN", "START", "SAVEPOINT", "RELEASE", "LOCK", "SHOW":
	default:
		e.Ran, e.Watched = true, e.Watched[:0]
	}
	switch string(verb) {
	case "DISCARD", "DEALLOCATE":
		if string(object) == "ALL" {
			e.generation++
			e.wasReset = e.wasReset || string(verb) == "DISCARD"
		}
	case "RESET":
		e.wasReset = true
	case "CREATE", "DROP":
		e.noteCreation()
	case "SELECT": // which with no columns is the tag of CREATE TABLE AS
		if !hadColumns && (a.runs == nil || a.runs.columns == nil || a.runs.columns.kind() == noData) {
			e.noteCreation()
		}
	case "ALTER":
		e.Stale = true
	case "PREPARE": // an EXECUTE may now have other columns
		e.SQLPrepare, e.Stale = true, true
	case "FETCH": // so may this, once its cursor has been declared anew, and the server would not say so
		if a.runs != nil {
			e.drop(a.runs)
			e.MustForget = true
		}
	case "DO", "CALL":
		e.Routine = true
	case "LOCK", "SAVEPOINT":
		if a.inOwnTransaction && !e.several { // it has had no effect, and without the wire the server would have said so
			return makeError("25P01", strings.TrimSuffix(string(m.body()), "\x00")+" can only be used in transaction blocks", "RequireTransactionBlock")
		}
	}
	return nil
}

// noteCreation follows a statement that may have given a name another meaning. Under a plan that has a Watch, the
// wire's user keeps the later statements apart. Otherwise all are dropped, now and when the transaction ends, which may undo it.
func (e *editor) noteCreation() {
	e.Created, e.Stale = true, e.Stale || e.plan.Watch.SQL == ""
}

func makeError(code, text, routine string) message {
	data, _ := (&pgproto3.ErrorResponse{Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: code, Message: text, Routine: routine}).Encode(nil)
	return data
}

// requestFailed follows an error, after which the server skips all messages up to a Sync.
func (e *editor) requestFailed(m message, a answer) (visible message, reply []byte) {
	const noSuchStatement = "26000"
	var report pgproto3.ErrorResponse
	_ = report.Decode(m.body()) // pgx will report one that is malformed
	e.FailedStep, e.mustRollBack = a.step, a.inOwnTransaction
	if a.step == Finishing && report.SeverityUnlocalized == "ERROR" {
		e.FailedStep, e.muted = NoStep, true
	}
	gone := report.Code == noSuchStatement && a.to == bind && a.statement != nil
	if gone {
		e.generation++
	}
	switch {
	case len(e.original) == 0 || report.SeverityUnlocalized != "ERROR":
	case (a.step == Clearing || a.step == Probing) && e.PreludeIsDue() && e.plan.Rescue != nil:
		e.mustResend, e.plan.Prelude = true, e.plan.Rescue(report.Code)
	default:
		e.mustResend = gone
	}

	skippedQuery := false
	for ; a.to != query && e.Unanswered() && e.awaited[e.answered].to != syncKind; e.answered++ {
		skipped := e.awaited[e.answered]
		skippedQuery = skippedQuery || skipped.to == query
		if skipped.to == parse && skipped.statement != nil {
			skipped.statement.preparedIn = 0
		}
	}
	if skippedQuery && !e.Unanswered() {
		e.await(syncKind, answer{})
		reply = []byte{syncKind, 0, 0, 0, 4}
	}
	return unless(e.mustResend || e.muted, m), reply
}

// requestEnded takes the server's word that it is ready. If the wire has more to send, pgx sees the end of that instead.
func (e *editor) requestEnded(m message) (visible message, reply []byte) {
	var a answer
	for e.Unanswered() && a.to != query && a.to != syncKind {
		a = e.awaited[e.answered]
		e.answered++
	}
	if len(m.body()) == 0 || a.treatment == hide && e.Unanswered() {
		return unless(len(m.body()) > 0, m), nil
	}
	failed := e.failure
	e.status, e.failure, e.ownsTransaction, e.Answered = m.body()[0], failure{}, false, true
	e.request, e.sentColumns = e.request[:0], false
	if e.Created && e.status == 'I' && e.plan.Watch.SQL == "" {
		e.Created, e.Stale = false, true
	}
	if failed.mustRollBack && e.status != 'I' {
		e.status = 'I'
		e.addRollback()
	}
	e.followStatus()
	if failed.mustResend {
		s, _ := survey(e.original)
		e.FailedStep = NoStep
		e.addRequest(e.original, s, true)
	}
	e.original = e.original[:0]
	if len(e.request) > 0 {
		return nil, e.request
	}
	return m, nil
}
