package pgwire

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"sync/atomic"
)

// An editor rewrites pgx's requests, and takes the answers to what it has added out of the
// server's. It does no input or output. This file has the requests, and answers.go the answers.
type editor struct {
	plan    Plan
	guarded atomic.Bool // no write may pass the editor by

	request  []byte   // what is being made of pgx's request
	original []byte   // a copy of pgx's, while it may be sent again
	awaited  []answer // for each message that has been sent, oldest first
	answered int      // how many of those
	status   byte     // of the session's transaction, when the server was last ready
	rows     [][][]byte

	current         *statement // the latest in the request that is being made, or nil
	ownsTransaction bool       // the messages that are being added run in a transaction of the wire's
	sentColumns     bool       // the server has described the columns of the statement that is running
	wasReset        bool       // the borrower has reset a setting, and the plan's Repair is due

	failure
	statements
	transaction
	Seen
}

// Seen is what the wire has noticed on its connection. Its user may clear any field.
type Seen struct {
	FailedStep StepKind // of the step that the latest error belongs to
	Answered   bool     // the server has answered a request
	Described  bool     // pgx has been told a statement's types, and may have kept them
	Stale      bool     // the types of any statement may have changed
	MustForget bool     // pgx has a statement that the wire has dropped
	SQLPrepare bool     // a PREPARE statement has run
	Routine    bool     // a DO or a CALL has run
	Notified   bool     // a notification has come
	Found      bool     // the latest Probing step has found a row
	LeftOver   bool     // the latest of a plan's Finale has returned a row

	Ran     bool   // a borrower's statement has run that could have changed the session
	Watched []byte // the row of the plan's Watch, if no such statement has run since
	Created bool   // one has created or dropped something
}

func (e *editor) init() {
	e.status, e.generation = 'I', 1
	e.namePrefix = "connectionpool_" + rand.Text()[:12] + "_"
	e.steps, e.byName, e.byKey = make(map[string]*statement), make(map[string]*statement), make(map[key]*statement)
}

// Unanswered reports whether messages have been sent whose answers have not been read.
func (e *editor) Unanswered() bool { return e.answered < len(e.awaited) }

var errPartialWrite = errors.New("pgx has written a part of a message, which this version of the pool cannot follow")

// edit returns what to send in place of request. The result is valid until the next call.
func (e *editor) edit(request []byte) ([]byte, error) {
	shape, whole := survey(request)
	if !whole {
		return nil, errPartialWrite
	}
	e.shrinkRequest()
	e.request, e.original, e.FailedStep = e.request[:0], e.original[:0], NoStep
	first := !e.Unanswered()
	if first {
		clear(e.awaited)
		e.awaited, e.answered = e.awaited[:0], 0
	}
	if first && e.status == 'I' && shape.ends == 1 && e.plan.Check.SQL != "" {
		e.original = append(e.original, request...)
	}
	e.addRequest(request, shape, first)
	return e.request, nil
}

func (e *editor) shrinkRequest() {
	if cap(e.request) > keptBuffer {
		e.request, e.original = nil, nil
	}
}

// A shape is what a request consists of.
type shape struct {
	runs, describes int // how many statements
	ends            int // how many of its messages have the server say that it is ready
}

// survey also reports whether the request's messages are whole.
func survey(request []byte) (s shape, whole bool) {
	m, rest := splitMessage(request)
	for ; m != nil; m, rest = splitMessage(rest) {
		switch {
		case m.kind() == query:
			s.runs, s.ends = s.runs+1, s.ends+1
		case m.kind() == execute:
			s.runs++
		case m.kind() == syncKind:
			s.ends++
		case m.describesStatement():
			s.describes++
		}
	}
	return s, len(rest) == 0
}

// addRequest adds pgx's request. first says that no other is under way.
func (e *editor) addRequest(request []byte, s shape, first bool) {
	if first {
		e.addCloses()
		e.addFront(s.runs > 0 || len(request) == 0)
	}
	e.several = s.runs+s.describes > 1
	for m, rest := splitMessage(request); m != nil; m, rest = splitMessage(rest) {
		name, second, _ := m.twoStrings()
		switch m.kind() {
		case query:
			e.addQuery(m, name)
		case parse:
			e.beforeParse(second)
			if next, after := splitMessage(rest); next.describesStatement() {
				e.addDescribedParse(m)
				e.justParsed, rest = false, after
			} else {
				e.pass(m)
				delete(e.byName, string(name))
				e.current = e.byKey[key{e.Scope, string(second), true}] // if pgx has only kept its description
			}
		case bind:
			st := e.byName[string(second)]
			if st != nil {
				e.current = st
			}
			e.beforeBind(st)
			e.addPgxBind(m, st)
		case closeName:
			e.forgetName(m)
			e.addCloses()
			e.pass(m)
		case execute:
			e.pass(m)
			e.awaited[len(e.awaited)-1].runs = e.current
		case syncKind:
			e.addWatch()
			e.beforeSync()
			e.pass(m)
		case flush:
			e.request = append(e.request, m...) // it has no answer
		default:
			e.pass(m)
		}
	}
}

// pass adds one of pgx's messages as it is.
func (e *editor) pass(m message) {
	e.request = append(e.request, m...)
	e.await(m.kind(), answer{})
}

func (e *editor) await(kind byte, a answer) {
	a.to, a.inOwnTransaction = kind, e.ownsTransaction
	e.awaited = append(e.awaited, a)
}

// add adds a message whose body is some strings, each ended by a NUL byte.
func (e *editor) add(kind byte, a answer, fields ...string) { e.end(e.begin(kind, a, fields...)) }

// begin is add, for a message whose body goes on. Its result must be passed to end.
func (e *editor) begin(kind byte, a answer, fields ...string) (start int) {
	e.await(kind, a)
	start = len(e.request)
	e.request = append(e.request, kind, 0, 0, 0, 0)
	for _, field := range fields {
		e.request = append(append(e.request, field...), 0)
	}
	return start
}

func (e *editor) end(start int) {
	binary.BigEndian.PutUint32(e.request[start+1:], uint32(len(e.request)-start-1))
}

func (m message) describesStatement() bool {
	return m != nil && m.kind() == describe && bytes.HasPrefix(m.body(), []byte{'S'})
}

// twoStrings returns the strings with which the body of a Parse, a Bind or a Query begins, and what follows them.
func (m message) twoStrings() (first, second, rest []byte) {
	first, rest, _ = bytes.Cut(m.body(), []byte{0})
	second, rest, _ = bytes.Cut(rest, []byte{0})
	return first, second, rest
}
