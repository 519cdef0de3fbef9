package pgwire

import (
	"bytes"
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/connectionpool/connectionpool/internal/list"
	"github.com/connectionpool/connectionpool/postgres/internal/pgxcompat"
)

// The wire knows the text and the types of each statement that pgx has prepared in this session. So it can prepare one
// again in the same write as its use, when the server has dropped it. And it keeps those of pgx's cache for each
// scope, under names of its own. When the scope changes, pgx is made to forget its cache. It then asks
// for each statement's types again, and the wire repeats what this session's server has said in that scope.

// A statement is one that has been prepared.
type statement struct {
	key
	parameters, columns message // as the server has described them
	name                string  // on the server
	preparedIn          int     // the generation in which the server had it
	reusable            bool    // it belongs to pgx's cache
	link                list.Link[statement]
}

// hasColumns reports whether m describes the same columns, in any format.
func (st *statement) hasColumns(m message) bool {
	var known, given pgproto3.RowDescription
	return m.kind() == rowDescription && known.Decode(st.columns.body()) == nil && given.Decode(m.body()) == nil &&
		slices.EqualFunc(known.Fields, given.Fields, func(a, b pgproto3.FieldDescription) bool {
			return bytes.Equal(a.Name, b.Name) && a.DataTypeOID == b.DataTypeOID && a.TypeModifier == b.TypeModifier
		})
}

func (st *statement) usesType(match func(oid uint32) bool) bool {
	if st.columns == nil {
		return false
	}
	var parameters pgproto3.ParameterDescription
	var columns pgproto3.RowDescription
	_, _ = parameters.Decode(st.parameters.body()), columns.Decode(st.columns.body()) // either may have none
	return slices.ContainsFunc(parameters.ParameterOIDs, match) ||
		slices.ContainsFunc(columns.Fields, func(f pgproto3.FieldDescription) bool { return match(f.DataTypeOID) })
}

// A key tells apart the statements of pgx's cache. In another scope one text may mean something else.
type key struct {
	scope, text string
	unnamed     bool
}

// statements is what the wire knows of the session's prepared statements.
type statements struct {
	// These are for the wire's user to set.
	Scope        string // that statements are kept for; pgx must have forgotten its own before it is changed
	AlwaysAsk    bool   // a request for a statement's types goes to the server, even if the wire knows them
	Capacity     int    // how many of pgx's cache stay prepared, for all scopes together
	KeepsUnnamed bool   // pgx's cache is one of descriptions, which it gets from unnamed statements

	byName     map[string]*statement // by pgx's names
	byKey      map[key]*statement
	byUse      list.List[statement] // the same, least recently used first
	steps      map[string]*statement
	toClose    []string
	generation int // advances when the server drops all statements
	namePrefix string
	lastName   int
	made       []byte // the buffer of answerAlone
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
	e.Described, e.MustForget = false, false
}

// DropStatements drops those of pgx's cache, in every scope, since their types may have changed.
func (e *editor) DropStatements() {
	for st := range e.byUse.All {
		e.drop(st)
	}
	e.Stale = false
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
	st := &statement{key: key{e.Scope, string(text), len(name) == 0}, name: string(name), reusable: e.isReusable(name, types)}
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

// forgetName follows a Close of pgx's. It returns the name of the statement, if that is what is closed.
func (e *editor) forgetName(m message) (name []byte, isStatement bool) {
	name, _, _ = m.twoStrings()
	name, isStatement = bytes.CutPrefix(name, []byte{'S'})
	if st := e.byName[string(name)]; isStatement && st != nil {
		delete(e.byName, string(name))
		if st.reusable {
			e.drop(st)
		}
	}
	return name, isStatement
}

// swallow returns the answer to a simple query that is not to be sent at all, or to a Close that can go with the next request.
func (e *editor) swallow(request []byte) []byte {
	kind := byte(emptyQuery)
	if m, _ := splitMessage(request); m != nil && m.kind() == closeName {
		name, _ := e.forgetName(m)
		kind, e.toClose = closeComplete, append(e.toClose, string(name))
	}
	return append(e.made[:0], kind, 0, 0, 0, 4, readyForQuery, 0, 0, 0, 5, e.status)
}

// noteStatement takes an answer about a statement of pgx's. It may return an error for pgx to see in its place.
func (e *editor) noteStatement(m message, a answer) (madeUp message) {
	switch st := a.statement; {
	case a.treatment == hideIfKnown && !st.hasColumns(m):
		e.Stale = true
		return makeError("0A000", "the statement's columns have changed since it was prepared, and it may have run", "connectionpool_columns")
	case a.treatment != show:
	case m.kind() == parseComplete:
		e.byName[a.pgxName] = st
	case m.kind() == parameterDescription:
		st.parameters = bytes.Clone(m)
	case a.to == describe:
		st.columns = bytes.Clone(m)
		if st.reusable {
			e.keep(st)
		}
	}
	return nil
}

// answerAlone returns the answer to a request that only asks for types which the wire knows, or else nil.
func (e *editor) answerAlone(request []byte) []byte {
	if e.AlwaysAsk || e.Unanswered() {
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
	st := e.byKey[key{e.Scope, string(text), len(name) == 0}]
	switch {
	case st == nil:
		return nil
	case st.unnamed:
		st.preparedIn = 0
	case st.preparedIn != e.generation: // the server would no longer refuse it if its columns had changed
		return nil
	}
	e.keep(st)
	return st
}
