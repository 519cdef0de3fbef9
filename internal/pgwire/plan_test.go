package pgwire

import (
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	prelude = Plan{Prelude: []Step{{SQL: "reset"}}}
	scoped  = Plan{Scope: Step{SQL: "scope"}}
)

func statement(text string) []byte {
	return encode(&pgproto3.Parse{Query: text}, &pgproto3.Bind{}, &pgproto3.Execute{})
}

func request(texts ...string) (data []byte) {
	for _, text := range texts {
		data = append(data, statement(text)...)
	}
	return append(data, syncMessage...)
}

// outline lists the texts in a request, and what it does with the marker.
func outline(sent []byte) string {
	var parts []string
	for m, rest := splitMessage(sent); m != nil; m, rest = splitMessage(rest) {
		switch first, second := twoStrings(m.body()); {
		case m.kind() == parse && len(second) > 0:
			parts = append(parts, string(second))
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

// answer gives e a server's messages, one for each letter, and returns those that pgx sees and what is
// sent back. I and T stand for ReadyForQuery with that status, and F for one in a failed transaction.
func answer(e *editor, kinds string) (seen string, sent []byte) {
	for _, kind := range []byte(kinds) {
		m := message{kind, 0, 0, 0, 4}
		if status := map[byte]byte{'I': 'I', 'T': 'T', 'F': 'E'}[kind]; status != 0 {
			m = encode(&pgproto3.ReadyForQuery{TxStatus: status})
		}
		visible, reply := e.filter(m)
		if visible {
			seen += string(kind)
		}
		sent = append(sent, reply...)
	}
	return seen, sent
}

const ran = "12C" // the answer to a statement

func TestThePreludeIsSentUntilItSucceeds(t *testing.T) {
	e := &editor{plan: prelude}
	assert.Equal(t, "reset, q", outline(e.edit(request("q"))))
	seen, _ := answer(e, "12EI")
	assert.Equal(t, "EI", seen)
	assert.True(t, e.StepFailed)

	assert.Equal(t, "reset, q", outline(e.edit(request("q"))))
	seen, _ = answer(e, "12DC"+"12EI")
	assert.Equal(t, "12EI", seen)
	assert.False(t, e.StepFailed, "that error was the statement's")
	assert.Equal(t, "q", outline(e.edit(request("q"))))
}

func TestAFailedStepBeforeASimpleQueryNeedsASync(t *testing.T) {
	e := &editor{plan: prelude}
	e.edit(encode(&pgproto3.Query{String: "q"}))
	_, sent := answer(e, "E")
	assert.Equal(t, syncMessage, sent)
}

func TestPreparedStepsAreParsedOnceUntilTheyAreForgotten(t *testing.T) {
	e := new(editor)
	send := func() string {
		e.SetPlan(Plan{Prelude: prelude.Prelude, Prepared: true})
		defer answer(e, "I")
		return outline(e.edit(request("q")))
	}
	assert.Equal(t, []string{"reset, q", "q"}, []string{send(), send()})
	e.filter(encode(&pgproto3.CommandComplete{CommandTag: []byte("DEALLOCATE ALL")}))
	assert.Equal(t, "reset, q", send())
}

func TestEveryStatementFollowsItsScopeOrACheckOfIt(t *testing.T) {
	for want, sent := range map[string][]byte{
		"BEGIN, scope, q, COMMIT":                        request("q"),
		"BEGIN, scope, a; b, COMMIT":                     encode(&pgproto3.Query{String: "a; b"}),
		"BEGIN, scope, mark, a, check, b, COMMIT":        request("a", "b"),
		"begin, SET TRANSACTION x, scope, mark, a":       request("begin", "SET TRANSACTION x", "a"),
		"begin, commit, BEGIN, scope, mark, a, COMMIT":   request("begin", "commit", "a"),
		"begin, scope, mark, COMMIT AND CHAIN, check, a": request("begin", "COMMIT AND CHAIN", "a"),
	} {
		assert.Equal(t, want, outline((&editor{plan: scoped}).edit(sent)))
	}
}

func TestTheWiresOwnTransactionIsRolledBackUnseen(t *testing.T) {
	e := &editor{plan: scoped}
	e.edit(request("q"))
	seen, sent := answer(e, ran+ran+"EF")
	assert.Equal(t, "E", seen)
	assert.Equal(t, "simple ROLLBACK", outline(sent))
	seen, _ = answer(e, "CI")
	assert.Equal(t, "I", seen)
	assert.Equal(t, "BEGIN, scope, q, COMMIT", outline(e.edit(request("q"))))
}

func TestBehindAPoolerEachTransactionGetsThePrelude(t *testing.T) {
	e := &editor{plan: Plan{Prelude: prelude.Prelude, Scope: scoped.Scope, Pooled: true}}
	for range 2 {
		assert.Equal(t, "reset, begin", outline(e.edit(request("begin"))))
		answer(e, ran+ran+"T")
		assert.Equal(t, "commit", outline(e.edit(request("commit"))))
		answer(e, ran+"I")
	}
}

// Whatever either side sends, the editor does not panic, sends only whole messages, and lets no simple query past a scope.
func FuzzEditor(f *testing.F) {
	ready := encode(&pgproto3.ReadyForQuery{TxStatus: 'T'})
	f.Add(request("begin", "q"), ready)
	f.Add(encode(&pgproto3.Query{String: "a; COMMIT; b"}), encode(&pgproto3.ErrorResponse{}, &pgproto3.NoData{}))
	f.Add(encode(&pgproto3.Parse{Name: "s"}, &pgproto3.Describe{ObjectType: 'S'}, &pgproto3.Flush{}), []byte("Z\x00\x00\x00\x04"))
	f.Add([]byte("B\x00\x00\x00\x04D\x00\x00\x00\x04P\x00\x00"), []byte("C\x00\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, fromPgx, fromServer []byte) {
		e := &editor{plan: Plan{Prelude: prelude.Prelude, Scope: scoped.Scope, Prepared: true}}
		for range 2 {
			for sent := e.edit(fromPgx); len(sent) > 0; {
				var m message
				m, sent = splitMessage(sent)
				require.NotNil(t, m)
				require.NotEqual(t, byte(query), m.kind())
			}
			for m, rest := splitMessage(fromServer); m != nil; m, rest = splitMessage(rest) {
				e.filter(m)
			}
			answer(e, "II") // pgx reads to the end of each answer
		}
	})
}
