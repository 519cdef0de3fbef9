package sqlbridge

import (
	"context"
	"database/sql"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/backend"
)

// A spy is a session that notes the calls of the contract.
type spy struct {
	*backend.Plain
	calls      []string
	needsSetUp bool
	left       error
}

func (s *spy) note(call string) { s.calls = append(s.calls, call) }

func (s *spy) BeginLoan(backend.Scope) bool {
	s.note("BeginLoan")
	return s.needsSetUp
}

func (s *spy) Resume(context.Context) error {
	s.note("Resume")
	return nil
}

func (s *spy) SetUp(context.Context) (bool, error) {
	s.note("SetUp")
	return false, nil
}

func (s *spy) CheckNothingLeft(context.Context) error {
	s.note("CheckNothingLeft")
	return s.left
}

func (s *spy) EndLoan(bool) (backend.Verdict, error) {
	s.note("EndLoan")
	return backend.Sound, nil
}

func (s *spy) ForgetStatements() { s.note("ForgetStatements") }

// take returns the calls since the last time.
func (s *spy) take() string {
	defer func() { s.calls = nil }()
	return strings.Join(s.calls, " ")
}

func newSpy(t *testing.T) (*lender, *spy) {
	l, s := newLender(t, full), new(spy)
	l.session = func(p *backend.Plain) backend.Session {
		s.Plain = p
		return s
	}
	return l, s
}

func TestASessionIsCalledInTheContractsOrder(t *testing.T) {
	l, s := newSpy(t)
	require.NoError(t, l.exec("q"))
	assert.Equal(t, "BeginLoan Resume CheckNothingLeft EndLoan", s.take())

	s.needsSetUp = true
	require.NoError(t, l.WithTx(t.Context(), request, nil, func(tx *sql.Tx) error {
		l.conn.NoteMigration()
		_, err := tx.Exec("q")
		return err
	}))
	assert.Equal(t, "BeginLoan Resume SetUp ForgetStatements EndLoan", s.take(), "a migration is heeded in the middle of a loan")
}

func TestWithDBSetsASessionUpOnlyOnce(t *testing.T) {
	l, s := newSpy(t)
	s.needsSetUp = true
	ctx, cancel := context.WithCancel(t.Context())
	require.NoError(t, l.WithDB(ctx, "db", backend.WithDB, func(db *sql.DB) error {
		defer cancel() // since the lender closes nothing
		for _, want := range []string{"BeginLoan Resume SetUp EndLoan", "BeginLoan Resume EndLoan"} {
			_, err := db.Exec("BEGIN")
			require.NoError(t, err)
			assert.Equal(t, want, s.take())
		}
		return nil
	}))
}

func TestWhatAStatementLeavesFailsItsCall(t *testing.T) {
	l, s := newSpy(t)
	s.left = backend.ErrLeavesReadOnly
	require.ErrorIs(t, l.exec("q"), s.left)
	require.ErrorIs(t, l.QueryRow(t.Context(), request, "q", nil).Scan(new(any), new(any), new(any)), s.left)
}

func TestABindingEndsWithItsCallerOrItsConnection(t *testing.T) {
	for _, byCaller := range []bool{true, false} {
		c := NewConn(backend.NewPlain(nil), Options{})
		caller, cancel := context.WithCancel(t.Context())
		running, b := c.bind(caller)
		kept, released := c.bind(caller)
		_, early := kept.Done(), running.Done()
		released.release()
		require.NoError(t, kept.Err())

		map[bool]func(){true: cancel, false: c.endLife}[byCaller]()
		<-early
		<-kept.Done()
		require.ErrorIs(t, running.Err(), context.Canceled)
		b.release()
		cancel()
	}
}
