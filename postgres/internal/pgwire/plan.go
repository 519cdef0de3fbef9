package pgwire

import (
	"encoding/binary"
	"strconv"
)

// A Step is a statement of the pool's own.
type Step struct {
	SQL  string
	Args []string
	Kind StepKind
}

// Null is the argument NULL. The server has no text with a NUL byte.
const Null = "\x00"

// A StepKind says what the answer to a step means.
type StepKind uint8

// The kinds of step.
const (
	NoStep    StepKind = iota
	Clearing           // if it fails, the session is to blame
	Scoping            // if it fails, the scope is to blame
	Probing            // as Clearing, and Seen says whether it has found a row
	Reading            // its rows are for Run
	Watching           // as Clearing, and Seen has its row
	Finishing          // the borrower's work is committed by then, so a failure is hidden
)

// Steps run between Begin and Commit, so that nothing of the borrower's can undo them or see their
// snapshot. The isolation level is named because a standby refuses serializable, which may be the default.
var (
	Begin    = Step{SQL: "BEGIN ISOLATION LEVEL READ COMMITTED", Kind: Clearing}
	Commit   = Step{SQL: "COMMIT", Kind: Clearing}
	Rollback = Step{SQL: "ROLLBACK", Kind: Clearing}

	// DiscardAll makes a session as good as new. It must be the first step.
	DiscardAll = Step{SQL: "DISCARD ALL", Kind: Clearing}
)

// A Plan says what the wire adds to the requests of one loan. The zero Plan adds nothing.
// If a step fails, the server skips the rest of the request, and pgx gets the step's error.
type Plan struct {
	// Prelude goes in front of each request, until it has succeeded in front of one that runs a statement.
	Prelude []Step
	// Rescue may be nil. If the prelude fails for no fault of the scope, the request is sent once
	// more, unseen, behind the one that Rescue returns. code is the SQLSTATE of the failure.
	Rescue func(code string) []Step
	// Check, unless it is zero, goes in front of each later request outside a transaction. It must fail
	// if that request has reached another session, as it can behind a pooler that has gone unnoticed.
	Check Step
	// Repair may be nil. Its steps go in front of the request that follows a RESET.
	Repair func() []Step
	// DropEarlyNotifications drops those that come before the prelude has succeeded.
	DropEarlyNotifications bool
	// Watch, unless it is zero, follows each request that ends with a statement with parameters, unless that may be all of its loan.
	// Such a statement has taken its transaction's snapshot, so a further query changes nothing.
	Watch Step

	// Scope, unless it is zero, is set in each transaction, and the prelude goes in front of each. Locals
	// does the same without taking a snapshot. Finale follows each, before a pooler can pass its session on. See transaction.go.
	Scope  Step
	Locals func() []Step
	Finale []Step
}

// SetPlan replaces the plan. No request may be under way.
func (e *editor) SetPlan(p Plan) {
	e.plan, e.wasReset = p, false
	e.guarded.Store(len(p.Prelude) > 0)
}

// PreludeIsDue reports whether the plan's prelude has yet to succeed.
func (e *editor) PreludeIsDue() bool { return len(e.plan.Prelude) > 0 }

// addFront adds what the plan puts in front of a request. runs says that the request runs a statement.
func (e *editor) addFront(runs bool) {
	switch {
	case e.status == 'I' && e.PreludeIsDue():
		e.addSteps(e.plan.Prelude...)
		e.awaited[len(e.awaited)-1].endsPrelude = runs && !e.scopesTransactions()
	case e.status == 'I' && e.plan.Check.SQL != "":
		e.addSteps(Begin)
		e.addRepair()
		e.addSteps(e.plan.Check, Commit)
	case e.status == 'T':
		e.addRepair()
	}
}

func (e *editor) addWatch() {
	st := e.current
	e.current = nil
	const noParameters = headerSize + 2
	inTransaction := e.status == 'T' && (e.scoped || !e.scopesTransactions())
	if e.plan.Watch.SQL != "" && st != nil && len(st.parameters) > noParameters && (inTransaction || e.Ran && !e.scopesTransactions()) {
		e.addSteps(e.plan.Watch)
	}
}

func (e *editor) addRepair() {
	if e.wasReset && e.plan.Repair != nil {
		e.addSteps(e.plan.Repair()...)
		e.awaited[len(e.awaited)-1].endsRepair = true
	}
}

func (e *editor) addSteps(steps ...Step) {
	for _, step := range steps {
		e.ownsTransaction = e.ownsTransaction || step.SQL == Begin.SQL
		e.addStep(step, answer{treatment: hide, step: step.Kind})
		switch step.SQL {
		case Commit.SQL, Rollback.SQL:
			e.ownsTransaction = false
		case DiscardAll.SQL:
			e.generation++
		}
	}
}

// addStep runs step. It stays prepared if the session is the wire's own, and the plan is a loan's.
func (e *editor) addStep(step Step, a answer) {
	var name string
	if e.plan.Check.SQL == "" || step.SQL == DiscardAll.SQL {
		e.addUnnamedParse(step.SQL, a)
	} else {
		st := e.steps[step.SQL]
		if st == nil {
			st = &statement{key: key{text: step.SQL}, name: e.newName()}
			e.steps[step.SQL] = st
		}
		e.prepare(st, a)
		name, a.statement = st.name, st
	}
	e.addBind("", name, step.Args, a)
	e.add(execute, a, "", "\x00\x00\x00") // no limit on rows
}

func (e *editor) addBind(portal, statement string, args []string, a answer) {
	start := e.begin(bind, a, portal, statement)
	e.request = binary.BigEndian.AppendUint32(e.request, uint32(len(args))) // which makes the count of formats 0
	for _, arg := range args {
		if arg == Null {
			e.request = append(e.request, 0xff, 0xff, 0xff, 0xff)
		} else {
			e.request = append(binary.BigEndian.AppendUint32(e.request, uint32(len(arg))), arg...)
		}
	}
	e.request = append(e.request, 0, 0) // the results are text
	e.end(start)
}

// newName returns a name for a statement that no other client of the session can have used.
func (e *editor) newName() string {
	e.lastName++
	return e.namePrefix + strconv.Itoa(e.lastName)
}
