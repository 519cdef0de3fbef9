package pgwire

import (
	"bytes"
	"time"

	"github.com/connectionpool/connectionpool/internal/list"
	"github.com/connectionpool/connectionpool/internal/sqltext"
	"github.com/connectionpool/connectionpool/postgres/internal/pgxcompat"
)

// The wire knows the text and the types of each statement that pgx has prepared. So it can prepare one
// again in the same write as its use, when the server has dropped it. And it keeps those of pgx's cache for each
// scope, under names of its own. When the scope changes, pgx is made to forget its cache. It then asks
// for each statement's types again, and the wire answers without the server.

// A statement is one that has been prepared.
type statement struct {
	key
	description
	name       string // on the server
	preparedIn int    // the generation in which the server had it
	reusable   bool   // it belongs to pgx's cache
	mayChange  bool   // see mayChangeUnseen
	link       list.Link[statement]
}

// A key tells apart the statements of pgx's cache. In another scope one text may mean something else.
type key struct {
	scope, text string
	unnamed     bool
}

// Reuse says when the wire may answer a request for a statement's types itself.
type Reuse uint8

// The kinds of Reuse.
const (
	ReusePrepared Reuse = iota // if the server still has the statement, and so will refuse it if its columns have changed
	ReuseKnown                 // also if any session has been told its types; only a single query can take other columns than it expects
	ReuseNone
)

// statements is what the wire knows of the session's prepared statements.
type statements struct {
	// These are for the wire's user to set.
	Reuse        Reuse
	Capacity     int           // how many of pgx's cache stay prepared, for all scopes together
	Shared       *Descriptions // what all sessions have been told, or nil
	Place        string        // tells apart the databases in Shared
	KeepsUnnamed bool          // pgx's cache is one of descriptions, which it gets from unnamed statements
	TenantScope  func() string // see keepApart; nil if the session serves one tenant at a time

	scope      string
	apart      bool                  // scope is one that TenantScope has given
	byName     map[string]*statement // by pgx's names
	byKey      map[key]*statement
	byUse      list.List[statement] // the same, least recently used first
	steps      map[string]*statement
	toClose    []string
	generation int       // advances when the server drops all statements
	trustsFrom time.Time // what Shared learned before then may be stale
	namePrefix string
	lastName   int
	made       []byte // the buffer of answerAlone
}

// SetScope has later statements kept for another scope. pgx must have forgotten its own.
func (e *editor) SetScope(scope string) { e.scope, e.apart = scope, false }

// Scope returns the one that statements are now kept for.
func (e *editor) Scope() string { return e.scope }

// keepApart follows a borrower's statement that may have changed what a text means, as by a new path or a temporary
// table. Many tenants may share a scope's statements, so until the next SetScope they are kept for this one alone.
func (e *editor) keepApart() {
	if e.TenantScope != nil && !e.apart {
		e.scope, e.apart, e.WentApart = e.TenantScope(), true, true
	}
}

// noteText takes the text of a statement that is about to run, and that the wire does not keep.
func (e *editor) noteText(text []byte) {
	if e.mayChangeUnseen(text) {
		e.keepApart()
	}
}

// mayChangeUnseen looks for the changes that the server reports as a plain SELECT. A false alarm only costs a preparation.
func (e *editor) mayChangeUnseen(text []byte) bool {
	return e.TenantScope != nil && sqltext.Mentions(string(text), "set_config", "create ", "into temp")
}

// ForgetNames follows pgx's forgetting its statements. It drops those that are not of pgx's
// cache, and calls named with each that a user has given a name.
func (e *editor) ForgetNames(named func(name, text string)) {
	for name, st := range e.byName {
		if name != "" && !st.reusable {
			e.toClose = append(e.toClose, name)
			if !pgxcompat.IsMadeUp(name) {
				named(name, st.text)
			}
		}
	}
	clear(e.byName)
	e.Described = false
}

// DropStatements drops those of pgx's cache, in every scope, since their types may have changed.
func (e *editor) DropStatements() {
	for st := range e.byUse.All {
		e.drop(st)
	}
	e.trustsFrom, e.Stale = time.Now(), false
}

// UsesType reports whether a statement has a parameter or a column of a type that matches.
func (e *editor) UsesType(match func(oid uint32) bool) bool {
	for _, st := range e.byName {
		if st.usesType(match) {
			return true
		}
	}
	return false
}

func (e *editor) keep(st *statement) {
	if !st.link.Linked() {
		if old := e.byKey[st.key]; old != nil {
			e.drop(old)
		}
		e.byKey[st.key], st.link.Item = st, st
	}
	e.byUse.PushBack(&st.link)
	if e.byUse.Len() > max(e.Capacity, 1) {
		e.drop(e.byUse.Front())
	}
}

func (e *editor) drop(st *statement) {
	if st.link.Linked() {
		st.link.Remove()
		delete(e.byKey, st.key)
	}
	if st.preparedIn != 0 && st.name != "" {
		e.toClose = append(e.toClose, st.name)
	}
	st.preparedIn = 0
}

func (e *editor) addCloses() {
	for _, name := range e.toClose {
		e.add(closeName, answer{treatment: hide}, "S"+name)
	}
	clear(e.toClose)
	e.toClose = e.toClose[:0]
}

// prepare has the server prepare st with the types that it had, unless it has st. It reports whether it did.
func (e *editor) prepare(st *statement, a answer) bool {
	if st.preparedIn == e.generation {
		return false
	}
	if st.name != "" {
		e.add(closeName, a, "S"+st.name) // it may be there all the same
	}
	a.statement, st.preparedIn = st, e.generation
	start := e.begin(parse, a, st.name, st.text)
	if st.parameters == nil {
		e.request = append(e.request, 0, 0)
	} else {
		e.request = append(e.request, st.parameters.body()...)
	}
	e.end(start)
	return true
}

func (e *editor) addUnnamedParse(text string, a answer) {
	e.loseUnnamed()
	e.add(parse, a, "", text, "\x00") // with no types
}

// loseUnnamed notes that the server is replacing its unnamed statement.
func (e *editor) loseUnnamed() {
	if st := e.byName[""]; st != nil {
		st.preparedIn = 0
	}
}

// isReusable reports whether a Parse of pgx's is for its cache.
func (e *editor) isReusable(name, types []byte) bool {
	return len(types) <= 2 && (pgxcompat.IsCached(name) || len(name) == 0 && e.KeepsUnnamed)
}

func (e *editor) newStatement(name, text, types []byte) *statement {
	st := &statement{key: key{e.scope, string(text), len(name) == 0}, name: string(name), reusable: e.isReusable(name, types)}
	st.mayChange = e.mayChangeUnseen(text)
	if st.reusable && !st.unnamed {
		st.name = e.newName()
	}
	return st
}

// addDescribedParse adds a Parse of pgx's, and the Describe that follows it.
func (e *editor) addDescribedParse(m message) {
	name, text, types := m.twoStrings()
	st := e.newStatement(name, text, types)
	st.preparedIn, e.Described = e.generation, true
	start := e.begin(parse, answer{statement: st, pgxName: string(name)}, st.name, st.text)
	e.request = append(e.request, types...)
	e.end(start)
	e.add(describe, answer{statement: st}, "S"+st.name)
}

// addPgxBind adds a Bind of pgx's, of st unless that is nil.
func (e *editor) addPgxBind(m message, st *statement) {
	if st == nil {
		e.pass(m)
		return
	}
	if st.reusable {
		e.keep(st)
	}
	if st.mayChange {
		e.keepApart()
	}
	isNew := e.prepare(st, answer{treatment: hide})
	portal, _, values := m.twoStrings()
	start := e.begin(bind, answer{statement: st}, string(portal), st.name)
	e.request = append(e.request, values...)
	e.end(start)
	// Of a statement with no columns, pgx asks by itself.
	if isNew && st.columns != nil && st.columns.kind() == rowDescription {
		e.add(describe, answer{treatment: hideIfKnown, statement: st}, "P"+string(portal))
	}
}

func (e *editor) addPgxClose(m message) {
	name, _, _ := m.twoStrings()
	name, isStatement := bytes.CutPrefix(name, []byte{'S'})
	if st := e.byName[string(name)]; isStatement && st != nil {
		delete(e.byName, string(name))
		if st.reusable {
			e.drop(st)
			e.addCloses()
		}
	}
	e.pass(m)
}

// noteStatement takes an answer about a statement of pgx's. It may return an error for pgx to see in its place.
func (e *editor) noteStatement(m message, a answer) (madeUp message) {
	switch st := a.statement; {
	case a.treatment == hideIfKnown && !st.hasColumns(m):
		e.Stale = true
		if e.Reuse != ReuseKnown || m.kind() != rowDescription {
			return makeError("0A000", "the statement's columns have changed since it was prepared, and it may have run", "connectionpool_columns")
		}
	case a.treatment != show:
	case m.kind() == parseComplete:
		e.byName[a.pgxName] = st
	case m.kind() == parameterDescription:
		st.parameters = bytes.Clone(m)
	case a.to == describe:
		st.columns, st.learnedAt = bytes.Clone(m), time.Now()
		if st.reusable {
			e.keep(st)
			e.Shared.put(e.Place, st)
		}
	}
	return nil
}

// answerAlone returns the answer to a request that only asks for types which the wire knows, or else nil.
func (e *editor) answerAlone(request []byte) []byte {
	if e.Reuse == ReuseNone || e.Unanswered() {
		return nil
	}
	e.made = e.made[:0]
	for {
		m, rest := splitMessage(request)
		if m != nil && m.kind() == syncKind && len(rest) == 0 && len(e.made) > 0 {
			e.Described, e.FailedStep = true, NoStep
			return append(e.made, readyForQuery, 0, 0, 0, 5, e.status)
		}
		next, rest := splitMessage(rest)
		if m == nil || m.kind() != parse || !next.describesStatement() {
			return nil
		}
		name, text, types := m.twoStrings()
		st := e.find(name, text, types)
		if st == nil {
			return nil
		}
		e.byName[string(name)], request = st, rest
		e.made = append(append(append(e.made, parseComplete, 0, 0, 0, 4), st.parameters...), st.columns...)
	}
}

// find returns the statement that can stand in for a Parse of pgx's, or nil.
func (e *editor) find(name, text, types []byte) *statement {
	if !e.isReusable(name, types) {
		return nil
	}
	st := e.byKey[key{e.scope, string(text), len(name) == 0}]
	if st != nil && st.unnamed {
		st.preparedIn = 0
	}
	if e.Reuse == ReusePrepared && (st == nil || st.preparedIn != e.generation) {
		return nil
	}
	if st == nil {
		st = e.newStatement(name, text, types)
		if st.description = e.Shared.get(e.Place, st); !st.learnedAt.After(e.trustsFrom) {
			return nil
		}
	}
	e.keep(st)
	return st
}
