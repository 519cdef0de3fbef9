package pgwire

import (
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	prelude = Plan{Prelude: []Step{{SQL: "reset", Kind: Clearing}}}
	checked = Plan{Prelude: prelude.Prelude, Check: Step{SQL: "same", Kind: Scoping}}
	scoped  = Plan{
		Scope:  Step{SQL: "scope", Kind: Scoping},
		Locals: func() []Step { return []Step{{SQL: "locals", Kind: Scoping}} },
	}
)

func newEditor(p Plan) *editor {
	e := new(editor)
	e.init()
	e.Capacity = 2
	e.SetPlan(p)
	return e
}

// send returns the outline of what e makes of a request.
func send(t *testing.T, e *editor, request []byte) string {
	sent, err := e.edit(request)
	require.NoError(t, err)
	return outline(sent)
}

func run(text string) []byte {
	return encode(&pgproto3.Parse{Query: text}, &pgproto3.Bind{}, &pgproto3.Execute{})
}

func request(texts ...string) (data []byte) {
	for _, text := range texts {
		data = append(data, run(text)...)
	}
	return append(data, encode(&pgproto3.Sync{})...)
}

// outline lists the texts in a request, and what it does with the marker.
func outline(sent []byte) string {
	var parts []string
	for m, rest := splitMessage(sent); m != nil; m, rest = splitMessage(rest) {
		switch first, second, _ := m.twoStrings(); {
		case m.kind() == parse && len(second) > 0:
			parts = append(parts, strings.Replace(string(second), Begin.SQL, "BEGIN RC", 1))
		case m.kind() == query:
			parts = append(parts, "simple "+string(first))
		case m.kind() == bind && string(first) == Marker:
			parts = append(parts, "mark")
		case m.kind() == describe && string(first) == "P"+Marker:
			parts = append(parts, "check")
		}
	}
	return strings.Join(parts, ", ")
}

// serve gives e a server's messages, one for each letter, and returns those that pgx sees and what is
// sent back. I and T stand for ReadyForQuery with that status, and F for one in a failed transaction.
func serve(e *editor, kinds string) (seen string, sent []byte) {
	for _, kind := range []byte(kinds) {
		m := message{kind, 0, 0, 0, 4}
		if status := map[byte]byte{'I': 'I', 'T': 'T', 'F': 'E'}[kind]; status != 0 {
			m = encode(&pgproto3.ReadyForQuery{TxStatus: status})
		}
		if kind == 'E' {
			m = makeError("26000", "", "")
		}
		visible, reply := e.filter(m)
		if visible != nil {
			seen += string(kind)
		}
		sent = append(sent, reply...)
	}
	return seen, sent
}

const ran = "12C" // the answer to a statement

func TestThePreludeIsSentUntilItSucceeds(t *testing.T) {
	e := newEditor(prelude)
	assert.Equal(t, "reset, q", send(t, e, request("q")))
	seen, _ := serve(e, "12EI")
	assert.Equal(t, "EI", seen)
	assert.Equal(t, Clearing, e.FailedStep)

	assert.Equal(t, "reset, q", send(t, e, request("q")))
	seen, _ = serve(e, "12DC"+"12EI")
	assert.Equal(t, "12EI", seen)
	assert.Equal(t, NoStep, e.FailedStep, "that error was the statement's")
	assert.Equal(t, "q", send(t, e, request("q")))
}

func TestAFailedStepBeforeASimpleQueryNeedsASync(t *testing.T) {
	e := newEditor(prelude)
	send(t, e, encode(&pgproto3.Query{String: "q"}))
	_, sent := serve(e, "E")
	assert.Equal(t, encode(&pgproto3.Sync{}), sent)
}

func TestALoansStepsAreParsedOnceUntilTheyAreForgotten(t *testing.T) {
	e := newEditor(Plan{})
	loan := func() string {
		e.SetPlan(checked)
		defer serve(e, "I")
		return send(t, e, request("q"))
	}
	assert.Equal(t, []string{"reset, q", "q"}, []string{loan(), loan()})
	e.filter(encode(&pgproto3.CommandComplete{CommandTag: []byte("DEALLOCATE ALL")}))
	assert.Equal(t, "reset, q", loan())
}

func TestALaterRequestChecksItsSessionUnlessItIsInATransaction(t *testing.T) {
	e := newEditor(checked)
	send(t, e, request("q"))
	serve(e, "3"+ran+ran+"I")
	assert.Equal(t, "BEGIN RC, same, COMMIT, begin", send(t, e, request("begin")))
	serve(e, "T")
	assert.Equal(t, "q", send(t, e, request("q")))
}

func TestAFailedClearingIsRescuedUnseen(t *testing.T) {
	plan := checked
	plan.Rescue = func(string) []Step { return []Step{DiscardAll} }
	e := newEditor(plan)
	send(t, e, request("q"))
	seen, sent := serve(e, "312EI")
	assert.Empty(t, seen)
	assert.Equal(t, "DISCARD ALL, q", outline(sent))
	seen, _ = serve(e, ran+"12EI")
	assert.Equal(t, "12EI", seen, "and only once")
}

func TestEveryStatementFollowsItsScopeOrACheckOfIt(t *testing.T) {
	const tried = "BEGIN RC, scope, ROLLBACK, "
	for want, sent := range map[string][]byte{
		"BEGIN, scope, q, COMMIT":                                 request("q"),
		"BEGIN, scope, a; b, COMMIT":                              encode(&pgproto3.Query{String: "a; b"}),
		"BEGIN, scope, mark, a, check, b, COMMIT":                 request("a", "b"),
		tried + "begin, SET TRANSACTION x, locals, mark, a":       request("begin", "SET TRANSACTION x", "a"),
		tried + "begin, commit, BEGIN, scope, mark, a, COMMIT":    request("begin", "commit", "a"),
		tried + "begin, locals, mark, COMMIT AND CHAIN, check, a": request("begin", "COMMIT AND CHAIN", "a"),
	} {
		assert.Equal(t, want, send(t, newEditor(scoped), sent))
	}
}

func TestTheWiresOwnTransactionIsRolledBackUnseen(t *testing.T) {
	e := newEditor(scoped)
	send(t, e, request("q"))
	seen, sent := serve(e, ran+ran+"EF")
	assert.Equal(t, "E", seen)
	assert.Equal(t, "simple ROLLBACK", outline(sent))
	seen, _ = serve(e, "CI")
	assert.Equal(t, "I", seen)
	assert.Equal(t, "BEGIN, scope, q, COMMIT", send(t, e, request("q")))
}

func TestBehindAPoolerEachTransactionGetsThePrelude(t *testing.T) {
	plan := scoped
	plan.Prelude = prelude.Prelude
	e := newEditor(plan)
	for range 2 {
		assert.Equal(t, "reset, BEGIN RC, scope, ROLLBACK, begin", send(t, e, request("begin")))
		serve(e, strings.Repeat(ran, 5)+"T")
		assert.Equal(t, "commit", send(t, e, request("commit")))
		serve(e, ran+"I")
	}
}

func TestAPartOfAMessageIsRefused(t *testing.T) {
	_, err := newEditor(prelude).edit(request("q")[:7])
	require.ErrorIs(t, err, errPartialWrite)
}

// Whatever either side sends, the editor does not panic, sends only whole messages, and lets no simple query past a scope.
func FuzzEditor(f *testing.F) {
	ready := encode(&pgproto3.ReadyForQuery{TxStatus: 'T'})
	f.Add(request("begin", "q"), ready)
	f.Add(encode(&pgproto3.Query{String: "a; COMMIT; b"}), encode(&pgproto3.ErrorResponse{}, &pgproto3.NoData{}))
	f.Add(encode(&pgproto3.Parse{Name: "s"}, &pgproto3.Describe{ObjectType: 'S'}, &pgproto3.Flush{}), []byte("Z\x00\x00\x00\x04"))
	f.Add([]byte("B\x00\x00\x00\x04D\x00\x00\x00\x04P\x00\x00"), []byte("C\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, fromPgx, fromServer []byte) {
		e := newEditor(Plan{Prelude: prelude.Prelude, Scope: scoped.Scope, Locals: scoped.Locals})
		for range 2 {
			for sent, _ := e.edit(fromPgx); len(sent) > 0; {
				var m message
				m, sent = splitMessage(sent)
				require.NotNil(t, m)
				require.NotEqual(t, byte(query), m.kind())
			}
			for m, rest := splitMessage(fromServer); m != nil; m, rest = splitMessage(rest) {
				e.filter(m)
			}
			serve(e, "II") // pgx reads to the end of each answer
		}
	})
}
