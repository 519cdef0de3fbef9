package pgwire

import (
	"fmt"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A Step is a statement of the pool's own. A nil argument is NULL.
type Step struct {
	SQL  string
	Args [][]byte
}

// A Plan says what the wire adds to the requests of one loan. The zero Plan adds nothing.
// If a step fails, the server skips the rest of the request, and pgx gets the step's error.
type Plan struct {
	// Prelude goes in front of the next request, until it has succeeded. It must commit its own work.
	Prelude []Step
	// Scope, unless it is zero, runs in each transaction before any statement of pgx's. See transaction.go.
	Scope Step
	// Pooled says that each transaction may get another session. The prelude then goes
	// in front of each, and steps are sent without names.
	Pooled bool
	// Prepared keeps the steps prepared, which is faster unless the prelude drops them.
	Prepared bool
}

// DiscardAll is the step that makes a session as good as new.
var DiscardAll = Step{SQL: "DISCARD ALL"}

// An editor adds a plan's steps to pgx's requests, and takes their answers out of the server's.
// It does no input or output.
type editor struct {
	plan     Plan
	steps    map[string]*preparedStep // by text
	request  []byte                   // the buffer of edit
	awaited  []awaited                // for each message that has been sent, oldest first
	answered int                      // how many of those

	named     bool // the steps in this request have names
	lacksSync bool // the request ends in a simple query, which the server skips after a failed step
	transaction
	Seen
}

// Seen is what the wire has noticed on its connection. Its user may clear any field.
type Seen struct {
	Answered   bool // the server has answered a request
	StepFailed bool // the latest error is that of a step of the plan
	Described  bool // under a plan's Scope, pgx has asked for a statement's types, and may have kept them
	Named      bool // the same, for a statement that stays prepared on the server
	SQLPrepare bool // a PREPARE statement has run
	Notified   bool // a notification has come
}

type preparedStep struct {
	name  string
	ready bool // the server is thought to have it
}

// An awaited says what to do with the answer to one message.
type awaited uint8

const (
	show         awaited = iota
	hide                 // the message stands in for part of pgx's, so its error is pgx's own
	hideIfNoData         // a simple query says nothing of its columns if it has none
	hideStep
	hidePreludeEnd
)

// SetPlan replaces the plan. No request may be under way.
func (e *editor) SetPlan(p Plan) { e.plan = p }

// Plan returns the plan, without its prelude once that has been carried out.
func (e *editor) Plan() Plan { return e.plan }

// Unanswered reports whether steps have been sent whose answers have not been read.
func (e *editor) Unanswered() bool { return e.answered < len(e.awaited) }

// ForgetSteps has the steps prepared anew, since the server may have dropped them.
func (e *editor) ForgetSteps() {
	for _, step := range e.steps {
		step.ready = false
	}
}

// edit returns what to send in place of request. The result is valid until the next call.
func (e *editor) edit(request []byte) []byte {
	e.StepFailed = false
	if e.Unanswered() { // SendPrelude has done the work
		e.lacksSync = len(request) > 0 && request[0] == query
		return request
	}
	if len(e.plan.Prelude) == 0 && e.plan.Scope.SQL == "" {
		return request
	}
	if cap(e.request) > keptBuffer {
		e.request = nil
	}
	e.request, e.awaited, e.answered, e.named = e.request[:0], e.awaited[:0], 0, e.plan.Prepared
	if e.plan.Scope.SQL != "" {
		e.editUnderScope(request)
	} else {
		e.addPrelude()
		e.request = append(e.request, request...)
		e.lacksSync = len(request) > 0 && request[0] == query
	}
	return e.request
}

func (e *editor) addPrelude() {
	for _, step := range e.plan.Prelude {
		e.addStep(step, hideStep)
		if step.SQL == DiscardAll.SQL {
			e.ForgetSteps()
		}
	}
	if len(e.plan.Prelude) > 0 {
		e.awaited[len(e.awaited)-1] = hidePreludeEnd
	}
}

func (e *editor) addStep(step Step, answer awaited) {
	name := e.addParse(step.SQL, answer)
	e.request, _ = (&pgproto3.Bind{PreparedStatement: name, Parameters: step.Args}).Encode(e.request)
	e.request, _ = (&pgproto3.Execute{}).Encode(e.request)
	e.awaited = append(e.awaited, answer, answer)
}

// addParse prepares sql unless it is prepared already, and returns its name.
func (e *editor) addParse(sql string, answer awaited) (name string) {
	if e.named {
		step := e.steps[sql]
		if step == nil {
			if e.steps == nil {
				e.steps = make(map[string]*preparedStep)
			}
			step = &preparedStep{name: fmt.Sprint(StepPrefix, len(e.steps))}
			e.steps[sql] = step
		}
		if step.ready {
			return step.name
		}
		name, step.ready = step.name, true
		e.addClose(name) // it may be there all the same
	}
	e.request, _ = (&pgproto3.Parse{Name: name, Query: sql}).Encode(e.request)
	e.awaited = append(e.awaited, answer)
	return name
}

// StepPrefix begins the name of each step that is prepared.
const StepPrefix = "connectionpool_"

func (e *editor) addClose(statement string) {
	e.request, _ = (&pgproto3.Close{ObjectType: 'S', Name: statement}).Encode(e.request)
	e.awaited = append(e.awaited, hideStep)
}

var syncMessage, _ = new(pgproto3.Sync).Encode(nil)

// filter takes the server's next message. It reports whether pgx is to see it, and
// returns what must be sent at once, if anything.
func (e *editor) filter(m message) (visible bool, reply []byte) {
	switch m.kind() {
	case parameterStatus:
		return true, nil
	case notification:
		e.Notified = true
		return true, nil
	case readyForQuery:
		e.Answered, e.lacksSync = true, false
		e.awaited, e.answered = e.awaited[:0], 0
		reply = e.requestEnded(m)
		return reply == nil, reply
	case errorResponse:
		return true, e.requestFailed()
	}

	answer := show
	if e.Unanswered() {
		answer = e.awaited[e.answered]
		if endsAnswer(m.kind()) {
			e.answered++
		}
	}
	if m.kind() == commandComplete {
		e.noteCommand(string(m.body()), answer)
	}
	return answer == show || answer == hideIfNoData && m.kind() != noData, nil
}

// endsAnswer reports whether a message is the last of the answer to one of the client's.
func endsAnswer(kind byte) bool {
	switch kind {
	case parseComplete, bindComplete, closeComplete, rowDescription, noData, commandComplete, emptyQuery, portalSuspended:
		return true
	}
	return false
}

// noteCommand takes the tag with which the server says what it has done.
func (e *editor) noteCommand(tag string, answer awaited) {
	switch {
	case answer == hidePreludeEnd && !e.plan.Pooled:
		e.plan.Prelude = nil
	case answer != show:
	case tag == "DISCARD ALL\x00", tag == "DEALLOCATE ALL\x00":
		e.ForgetSteps()
	case tag == "PREPARE\x00":
		e.SQLPrepare = true
	}
}

// requestFailed follows an error, after which the server skips all messages up to a Sync.
func (e *editor) requestFailed() (reply []byte) {
	if !e.Unanswered() {
		return nil
	}
	e.StepFailed = e.awaited[e.answered] >= hideStep
	e.awaited, e.answered = e.awaited[:0], 0
	e.ForgetSteps()
	if e.lacksSync {
		return syncMessage
	}
	return nil
}
