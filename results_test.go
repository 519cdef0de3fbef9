package connectionpool_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

// soon is how long a caller may wait for rows to be read ahead.
const soon = 3 * ms

func answering(sets ...fake.ResultSet) driverKind {
	return func(c *fake.Conn) driver.Conn {
		return fake.Answering{Full: fake.Full{Minimal: fake.NewMinimal(c)}, Sets: sets}
	}
}

func rowsOf(n int, value driver.Value) (set fake.ResultSet) {
	for range n {
		set.Rows = append(set.Rows, []driver.Value{value})
	}
	return set
}

func (p *poolRig) query(args ...any) *sql.Rows {
	p.t.Helper()
	rows, err := p.Query(bg, alice, "a", "q", args...)
	require.NoError(p.t, err)
	return rows
}

// isFreed reports whether a caller who waits gets a connection soon.
func (p *poolRig) isFreed() bool { return p.exec(within(p.t, soon), "a", "q") == nil }

func countRows(t *testing.T, rows *sql.Rows) (n int) {
	t.Helper()
	for rows.Next() {
		n++
	}
	require.NoError(t, rows.Err())
	return n
}

func drawSets(random *rand.Rand) (sets []fake.ResultSet) {
	values := []driver.Value{
		nil, int64(7), 1.5, true, "text", []byte("bytes"), []byte("other"), []byte{}, time.Unix(9, 0).UTC(), uint64(3), float32(2), [2]byte{1, 2},
	}
	if random.IntN(5) == 0 {
		values = append(values, []int{1, 2}) // which cannot be copied
	}
	for range 1 + random.IntN(3) {
		var set fake.ResultSet
		width := 1 + random.IntN(3)
		for range random.IntN(7) {
			row := make([]driver.Value, width)
			for i := range row {
				row[i] = values[random.IntN(len(values))]
			}
			set.Rows = append(set.Rows, row)
		}
		set.Delay = time.Duration(random.IntN(3)) * 700 * time.Microsecond
		set.Err = []error{nil, nil, nil, errBoom}[random.IntN(4)]
		sets = append(sets, set)
	}
	return sets
}

// A plainConnector opens the connections of a plain sql.DB, to compare the pool with.
type plainConnector struct {
	server *fake.Server
	kind   driverKind
}

func (c plainConnector) Driver() driver.Driver { return nil }

func (c plainConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.server.Dial(ctx, "a")
	return c.kind(conn), err
}

func TestRandomResultsAreTheSameWhenReadAhead(t *testing.T) {
	var readAhead int64
	for seed := range uint64(*seeds * 4) {
		random := rand.New(rand.NewPCG(seed, 1))
		kind, limit := answering(drawSets(random)...), random.IntN(2)*random.IntN(2000)
		poolScript(t, kind, cp.Config{MaxConnections: 1, ReadAhead: limit}, func(t *testing.T, p *poolRig) {
			read := func(query func(context.Context, string, ...any) (*sql.Rows, error), pause func()) []string {
				ctx, cancel := context.WithCancel(bg)
				defer cancel()
				rows, err := query(ctx, "q")
				require.NoError(t, err)
				return dialertest.ReadAtRandom(rand.New(rand.NewPCG(seed, 2)), rows, pause, func() {
					pass(0) // for database/sql to notice if it has closed the rows already
					cancel()
					pass(0)
				})
			}
			plain, view := sql.OpenDB(plainConnector{new(fake.Server), kind}), p.DB(alice, "a")
			defer plain.Close()
			defer view.Close()
			want := read(plain.QueryContext, func() {})
			for _, query := range []func(context.Context, string, ...any) (*sql.Rows, error){
				view.QueryContext, func(ctx context.Context, query string, _ ...any) (*sql.Rows, error) {
					return p.Query(ctx, alice, "a", query)
				},
			} {
				got := read(query, func() { _ = p.exec(within(t, time.Duration(random.IntN(int(6*ms)))), "a", "q") })
				require.Equal(t, want, got, "seed %d", seed)
			}
			readAhead += p.Stats().ReadAhead
		})
	}
	assert.Greater(t, readAhead, int64(*seeds))
}

func TestRowsStreamUntilSomebodyWaits(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Name: "dial"}, fake.Take(dialTime))
		first := p.query()
		second := p.query() // which waits only for its dial
		pass(time.Minute)
		assert.Equal(t, 2, p.Stats().InUse)
		assert.True(t, p.isFreed())
		pass(0)
		assert.EqualValues(t, 2, p.Stats().ReadAhead)
		assert.Equal(t, 2*fake.RowCount, countRows(t, first)+countRows(t, second))
	})
}

func TestOnlyACallOfItsOwnIsReadAhead(t *testing.T) {
	type opener func(p *poolRig, view *sql.DB, use func(*sql.Rows, error))
	prepared := func(prepare func(context.Context, string) (*sql.Stmt, error), use func(*sql.Rows, error)) {
		stmt, err := prepare(bg, "q")
		require.NoError(t, err)
		defer stmt.Close()
		use(stmt.Query())
	}
	onConn := func(view *sql.DB, f func(*sql.Conn)) {
		conn, err := view.Conn(bg)
		require.NoError(t, err)
		defer conn.Close()
		f(conn)
	}
	for name, c := range map[string]struct {
		open opener
		want bool
	}{
		"DB":          {func(_ *poolRig, view *sql.DB, use func(*sql.Rows, error)) { use(view.Query("q")) }, true},
		"a DB's Stmt": {func(_ *poolRig, view *sql.DB, use func(*sql.Rows, error)) { prepared(view.PrepareContext, use) }, true},
		"a DB's Conn": {func(_ *poolRig, view *sql.DB, use func(*sql.Rows, error)) {
			onConn(view, func(c *sql.Conn) { use(c.QueryContext(bg, "q")) })
		}, false},
		"a Conn's Stmt": {func(_ *poolRig, view *sql.DB, use func(*sql.Rows, error)) {
			onConn(view, func(c *sql.Conn) { prepared(c.PrepareContext, use) })
		}, false},
		"Tx": {func(p *poolRig, _ *sql.DB, use func(*sql.Rows, error)) {
			require.NoError(t, p.WithTx(bg, alice, "a", nil, func(tx *sql.Tx) error { use(tx.Query("q")); return nil }))
		}, false},
		"Conn": {func(p *poolRig, _ *sql.DB, use func(*sql.Rows, error)) {
			require.NoError(t, p.WithConnection(bg, alice, "a", func(c *sql.Conn) error { use(c.QueryContext(bg, "q")); return nil }))
		}, false},
		"WithDB": {func(p *poolRig, _ *sql.DB, use func(*sql.Rows, error)) {
			require.NoError(t, p.WithDB(bg, alice, "a", func(db *sql.DB) error { use(db.Query("q")); return nil }))
		}, false},
	} {
		poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
			byFunc := p.DBFunc(func(context.Context) (cp.Details, error) { return cp.Details{Auth: alice, Database: "a"}, nil })
			for _, view := range []*sql.DB{p.DB(alice, "a"), byFunc} {
				defer view.Close()
				c.open(p, view, func(rows *sql.Rows, err error) {
					require.NoError(t, err)
					assert.Equal(t, c.want, p.isFreed(), name)
					assert.Equal(t, fake.RowCount, countRows(t, rows), name)
				})
			}
		})
	}
}

func TestWhatIsNotReadAheadGoesOnStreaming(t *testing.T) {
	for name, c := range map[string]struct {
		limit int
		set   fake.ResultSet
		args  []any
	}{
		"it is turned off":       {-1, rowsOf(3, "x"), nil},
		"the result is too long": {0, rowsOf(11, strings.Repeat("x", 100<<10)), nil},
		"a value is a pointer":   {0, rowsOf(3, new(int)), nil},
		"sql.Out":                {0, rowsOf(3, "x"), []any{sql.Out{Dest: new(int)}}},
		"a driver's option":      {0, rowsOf(3, "x"), []any{fake.Option{}}},
	} {
		poolScript(t, answering(c.set), cp.Config{MaxConnections: 1, ReadAhead: c.limit}, func(t *testing.T, p *poolRig) {
			rows := p.query(c.args...)
			require.ErrorIs(t, p.exec(bg, "a", "q"), cp.ErrAcquireTimeout, name)
			assert.Equal(t, len(c.set.Rows), countRows(t, rows), name)
		})
	}
}

func TestAllResultsTogetherKeepSixtyFourTimesTheLimit(t *testing.T) {
	const limit = 10_000
	poolScript(t, answering(rowsOf(1, strings.Repeat("x", limit-400))), cp.Config{MaxConnections: 1, ReadAhead: limit}, func(t *testing.T, p *poolRig) {
		var open []*sql.Rows
		for len(open) == 0 || p.isFreed() {
			open = append(open, p.query())
		}
		assert.Len(t, open, 65)
		require.NoError(t, open[0].Close())
		assert.True(t, p.isFreed(), "there is room again")
		for _, rows := range open[1:] {
			assert.Equal(t, 1, countRows(t, rows))
		}
	})
}

func TestAReaderDoesNotWaitForARowThatHasArrived(t *testing.T) {
	set := rowsOf(3, "x")
	set.Delay = time.Second
	poolScript(t, answering(set), cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		rows, waiting := p.query(), p.call(bg, "a")
		pass(2500 * ms)
		began := time.Now()
		assert.True(t, rows.Next())
		assert.True(t, rows.Next())
		assert.Zero(t, time.Since(began))
		assert.Equal(t, 1, countRows(t, rows))
		waiting.must(t)
	})
}

func TestRowsDoNotHoldUpAPauseOrFailFast(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1, FailFast: true}, func(t *testing.T, p *poolRig) {
		rows := p.query()
		require.ErrorIs(t, p.exec(bg, "a", "q"), cp.ErrPoolExhausted)
		pass(soon)
		assert.True(t, p.isFreed())
		assert.Equal(t, fake.RowCount, countRows(t, rows))

		rows = p.query()
		resume, err := p.Pause(within(t, soon), "a")
		require.NoError(t, err)
		resume()
		assert.Equal(t, fake.RowCount, countRows(t, rows))
	})
}

func TestForgottenRowsAreFreedAndNamedOnce(t *testing.T) {
	const limit = 2000
	for _, size := range []int{limit / 2, 2 * limit} {
		log := defaultLog(t)
		poolScript(t, answering(rowsOf(1, strings.Repeat("x", size))), cp.Config{MaxConnections: 1, ReadAhead: limit}, func(t *testing.T, p *poolRig) {
			count := map[bool]int{true: 600, false: 3}[size < limit] // more than the budget, or the cap, has room for
			for range count {
				forgetting := startErr(func() error { return p.QueryRow(bg, alice, "a", "q").Err() })
				for pass(soon); !forgetting.finished(); pass(100 * ms) {
					runtime.GC()
				}
				forgetting.must(t)
			}
			for p.Stats().InUse > 0 { // the last one is noticed although nobody waits
				runtime.GC()
				pass(100 * ms)
			}
		})
		assert.Regexp(t, `rows were never closed.* at="\S+TestForgottenRows\S+ \(\S+results_test.go:\d+\)"`, log.String(), fmt.Sprint(size))
		assert.Equal(t, 1, strings.Count(log.String(), "never closed"))
	}
}
