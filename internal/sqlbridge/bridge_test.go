package sqlbridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"runtime"
	"testing"
	"time"
	"weak"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/readahead"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

var errBoom = errors.New("boom")

// A lender stands in for the pool. It keeps one connection for as long as that comes back sound.
type lender struct {
	fake.Server
	*Bridge[string]
	wrap     func(*fake.Conn) driver.Conn
	session  func(*backend.Plain) backend.Session
	conn     *Conn
	verdicts []backend.Verdict
}

func full(c *fake.Conn) driver.Conn    { return fake.Full{Minimal: fake.NewMinimal(c)} }
func minimal(c *fake.Conn) driver.Conn { return fake.NewMinimal(c) }

func newLender(t *testing.T, wrap func(*fake.Conn) driver.Conn) *lender {
	l := &lender{wrap: wrap, session: func(p *backend.Plain) backend.Session { return p }}
	l.Bridge = New(l.borrow, readahead.NewBudget(0, nil))
	t.Cleanup(func() {
		l.Close()
		assert.Empty(t, l.Faults())
	})
	return l
}

func (l *lender) borrow(ctx context.Context, r Request[string]) (Lease, error) {
	if l.conn == nil {
		raw, err := l.Dial(ctx, r.Key)
		if err != nil {
			return Lease{}, err
		}
		l.conn = NewConn(l.session(backend.NewPlain(l.wrap(raw))), Options{StatementCacheSize: 2, ResetTimeout: time.Minute})
	}
	return Lease{Conn: l.conn, Taken: context.Background(), Lender: l}, nil
}

func (l *lender) Return(_ uint64, v backend.Verdict, _ error) {
	l.verdicts = append(l.verdicts, v)
	if v != backend.Sound {
		l.conn = nil
	}
}

func (*lender) CountReadAhead() {}

// request is for the lender's one database.
var request = Request[string]{Key: "db"}

func (l *lender) exec(query string) error {
	_, err := l.Exec(context.Background(), request, query, nil)
	return err
}

func TestVerdicts(t *testing.T) {
	for name, c := range map[string]struct {
		wrap func(*fake.Conn) driver.Conn
		end  func(context.Context) error
		want []backend.Verdict
	}{
		"success":                     {full, fake.Fail(nil), []backend.Verdict{backend.Sound}},
		"an error":                    {full, fake.Fail(errBoom), []backend.Verdict{backend.Doubtful}},
		"an error, and no way to ask": {minimal, fake.Fail(errBoom), []backend.Verdict{backend.Unfit}},
		"a panic":                     {full, func(context.Context) error { panic("boom") }, []backend.Verdict{backend.Unfit}},
		"a dead connection":           {full, fake.Fail(driver.ErrBadConn), []backend.Verdict{backend.Dead, backend.Dead, backend.Dead}},
	} {
		l := newLender(t, c.wrap)
		l.On(fake.Op{Name: "exec"}, c.end)
		assert.Equal(t, name == "success", l.exec("q") == nil, name)
		assert.Equal(t, c.want, l.verdicts, name)
	}
}

func TestAConnectionLostToItsOwnCancelCastsNoDoubtOnOthers(t *testing.T) {
	l := newLender(t, full)
	ctx, cancel := context.WithCancel(t.Context())
	l.On(fake.Op{Name: "exec"}, func(context.Context) error {
		cancel()
		return driver.ErrBadConn
	})
	_, err := l.Exec(ctx, request, "q", nil)
	require.ErrorIs(t, err, context.Canceled)
	assert.Equal(t, backend.Unfit, l.verdicts[0])
}

func TestRowsThatAreLeftOpenCostTheConnection(t *testing.T) {
	l := newLender(t, full)
	require.NoError(t, l.WithConnection(t.Context(), request, func(conn *sql.Conn) error {
		_, err := conn.QueryContext(t.Context(), "q")
		return err
	}))
	assert.Equal(t, []backend.Verdict{backend.Unfit}, l.verdicts)
}

// A faulty is a session that can never be set up.
type faulty struct{ *backend.Plain }

func (faulty) BeginLoan(backend.Scope) bool        { return true }
func (faulty) SetUp(context.Context) (bool, error) { return false, backend.ErrHook }

func TestAHookThatAlwaysFailsIsNotTriedForEver(t *testing.T) {
	l := newLender(t, full)
	l.session = func(p *backend.Plain) backend.Session { return faulty{p} }
	bridge := New(func(ctx context.Context, r Request[string]) (Lease, error) {
		lease, err := l.borrow(ctx, r)
		lease.Conn.used = true // as after a switch
		if len(l.verdicts) > attempts*attempts {
			return Lease{}, errBoom
		}
		return lease, err
	}, readahead.NewBudget(0, nil))
	defer bridge.Close()
	require.ErrorIs(t, bridge.Ping(t.Context(), request), backend.ErrHook)
}

func TestTheCacheKeepsTheLatestStatementsWhileTheirMeaningStays(t *testing.T) {
	l := newLender(t, minimal)
	prepares := func(queries ...string) int {
		before := l.Count(fake.Op{Name: "prepare"})
		for _, query := range queries {
			require.NoError(t, l.exec(query))
		}
		return l.Count(fake.Op{Name: "prepare"}) - before
	}
	assert.Equal(t, 2, prepares("a", "b", "a"))
	assert.Equal(t, 1, prepares("c", "a"), "b was the least recently used")
	assert.Equal(t, 2, prepares("USE other", "a"))
	assert.Equal(t, 2, prepares("COPY t", "COPY t"))
	assert.LessOrEqual(t, l.conn.raw.(*fake.Minimal).Statements(), 2)

	require.ErrorIs(t, l.conn.Switch(t.Context(), "other", backend.Location{}), errors.ErrUnsupported)
	assert.Equal(t, 1, prepares("a"))
	l.conn.NoteMigration()
	assert.Equal(t, 1, prepares("a"))
}

func TestOnlyAConnMayBeginATransactionByText(t *testing.T) {
	l := newLender(t, full)
	db := l.DB("db")
	defer db.Close()
	_, err := db.Exec("BEGIN")
	require.ErrorIs(t, err, backend.ErrLeavesTxOpen)
	conn, err := db.Conn(t.Context())
	require.NoError(t, err)
	defer conn.Close()
	_, err = conn.ExecContext(t.Context(), "BEGIN")
	require.NoError(t, err)
}

func TestARefusedStatementCostsAConnItsConnection(t *testing.T) {
	l := newLender(t, full)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	require.NoError(t, l.WithConnection(t.Context(), request, func(conn *sql.Conn) error {
		_, err := conn.ExecContext(ended, "unlock")
		require.ErrorIs(t, err, context.Canceled)
		return nil
	}))
	assert.Equal(t, []backend.Verdict{backend.Unfit}, l.verdicts, "the session may still hold the lock")
}

func TestAnIdleViewKeepsNoCallersContext(t *testing.T) {
	type key struct{}
	db := newLender(t, full).DB("db")
	defer db.Close()
	value := new([64]byte)
	kept := weak.Make(value)
	_, err := db.ExecContext(context.WithValue(context.Background(), key{}, value), "q")
	require.NoError(t, err)
	runtime.GC()
	assert.Nil(t, kept.Value())
}
