package connectionpool_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"math/rand/v2"
	"regexp"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

// A program makes drawn calls on a sql.DB, one at a time.
type program struct {
	*rand.Rand
	t       *testing.T
	db      *sql.DB
	mayFail bool
	stmts   []*sql.Stmt          // that are open on db
	cancels []context.CancelFunc // of the contexts that have not ended
}

// statements is what a DB, a Conn and a Tx have in common.
type statements interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	PrepareContext(context.Context, string) (*sql.Stmt, error)
}

func (p *program) context() context.Context {
	if p.IntN(4) == 0 {
		return context.Background()
	}
	ctx, cancel := context.WithCancel(context.Background())
	p.cancels = append(p.cancels, cancel)
	return ctx
}

// text draws from those that the pool has had reason to treat in a special way.
func (p *program) text() string {
	texts := []string{"SELECT 1", "INSERT INTO t", "ALTER TABLE t; SELECT 2", "USE other", "COPY t", "BEGIN TRANSACTION UPDATE t SET n = 1 COMMIT"}
	return texts[p.IntN(len(texts))]
}

func (p *program) args() []any {
	if p.mayFail && p.IntN(4) == 0 {
		return []any{"bad"}
	}
	return []any{1, sql.Named("n", "x")}[:p.IntN(3)]
}

func (p *program) read(rows *sql.Rows, err error) {
	if err != nil {
		return
	}
	for range p.IntN(8) {
		switch p.IntN(5) {
		case 0:
			rows.NextResultSet()
		case 1:
			_, _ = rows.Columns()
		default:
			rows.Next()
		}
	}
	require.NoError(p.t, rows.Close())
}

func (p *program) run(stmt *sql.Stmt) {
	for range p.IntN(4) {
		if p.IntN(2) == 0 {
			_, _ = stmt.ExecContext(p.context(), p.args()...)
		} else {
			p.read(stmt.QueryContext(p.context(), p.args()...))
		}
	}
}

func (p *program) call(on statements) {
	switch p.IntN(3) {
	case 0:
		_, _ = on.ExecContext(p.context(), p.text(), p.args()...)
	case 1:
		p.read(on.QueryContext(p.context(), p.text(), p.args()...))
	default:
		stmt, err := on.PrepareContext(p.context(), p.text())
		require.NoError(p.t, err)
		p.run(stmt)
		require.NoError(p.t, stmt.Close())
	}
}

func (p *program) transact() {
	tx, err := p.db.BeginTx(p.context(), &sql.TxOptions{ReadOnly: p.IntN(2) == 0})
	require.NoError(p.t, err)
	for range p.IntN(4) {
		switch n := p.IntN(len(p.stmts) + 2); n {
		case len(p.stmts):
			p.call(tx)
		case len(p.stmts) + 1: // a batch, whose statement is left for the transaction to close
			stmt, err := tx.PrepareContext(p.context(), p.text())
			require.NoError(p.t, err)
			p.run(stmt)
		default:
			p.run(tx.StmtContext(p.context(), p.stmts[n]))
		}
	}
	require.NoError(p.t, []func() error{tx.Commit, tx.Rollback}[p.IntN(2)]())
}

func (p *program) step() {
	switch n := p.IntN(len(p.stmts) + 1); p.IntN(7) {
	case 0:
		p.transact()
	case 1:
		conn, err := p.db.Conn(context.Background())
		require.NoError(p.t, err)
		_, _ = conn.ExecContext(context.Background(), "first") // until which the pool has not borrowed
		p.call(conn)
		require.NoError(p.t, conn.Close())
	case 2:
		stmt, err := p.db.PrepareContext(p.context(), p.text())
		require.NoError(p.t, err)
		p.stmts = append(p.stmts, stmt)
	case 3:
		if n < len(p.stmts) {
			require.NoError(p.t, p.stmts[n].Close())
			p.stmts = slices.Delete(p.stmts, n, n+1)
		}
	case 4:
		if n < len(p.stmts) {
			p.run(p.stmts[n])
		}
	default:
		p.call(p.db)
	}
	if p.IntN(4) == 0 {
		_, _ = p.db.Exec("closes what is due") // before the contexts end, so that the order is the same
		for _, cancel := range p.cancels {
			cancel()
		}
	}
}

// callsOf returns what a driver has got from a drawn program. Statements that are closed together are put in order.
func callsOf(t *testing.T, seed uint64, open func(*fake.Recorder) *sql.DB) []string {
	recorder := &fake.Recorder{Direct: seed&1 != 0, Reusable: seed&2 != 0}
	p := &program{Rand: rand.New(rand.NewPCG(seed, 0)), t: t, db: open(recorder), mayFail: recorder.Reusable}
	defer p.db.Close()
	for range 30 {
		p.step()
	}
	_, _ = p.db.Exec("last")
	calls, closes := recorder.Calls(), regexp.MustCompile(`^stmt\d+ closes$`)
	for start := 0; start < len(calls); start++ {
		end := start
		for end < len(calls) && closes.MatchString(calls[end]) {
			end++
		}
		slices.Sort(calls[start:end])
		start = end
	}
	return calls
}

// docs/drivers.md lists the differences that these programs avoid.
func TestOtherDriversGetTheCallsThatDatabaseSQLMakes(t *testing.T) {
	for seed := range uint64(200) {
		synctest.Test(t, func(t *testing.T) {
			want := callsOf(t, seed, func(r *fake.Recorder) *sql.DB { return sql.OpenDB(r) })
			got := callsOf(t, seed, func(r *fake.Recorder) *sql.DB {
				pool, err := cp.New(cp.DialerFunc(func(ctx context.Context, _ cp.Details) (driver.Conn, error) { return r.Connect(ctx) }), cp.Config{MaxConnections: 1})
				require.NoError(t, err)
				t.Cleanup(func() { assert.NoError(t, pool.Close()) })
				return pool.DB(alice, "a")
			})
			require.Equal(t, want, got, "seed %d", seed)
		})
	}
}

// database/sql prepares a statement again on each of the view's handles, which all lead to the same connection here.
func TestAnOpenStmtIsPreparedOnceOnAConnection(t *testing.T) {
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		db := p.DB(alice, "a")
		defer db.Close()
		stmt, err := db.Prepare("CREATE TABLE t; SELECT 1")
		require.NoError(t, err)
		for range 3 {
			_, err = stmt.Exec()
			require.NoError(t, err)
			handle, err := db.Conn(bg)
			require.NoError(t, err)
			defer handle.Close()
		}
		assert.Equal(t, 1, p.prepares())
	})
}

func TestABatchOutlivesABadRowWithACacheToo(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1, StatementCacheSize: 8}, func(t *testing.T, p *poolRig) {
		require.NoError(t, p.WithTx(bg, alice, "a", nil, func(tx *sql.Tx) error {
			batch, err := tx.Prepare("INSERT INTO t")
			require.NoError(t, err)
			p.server.On(op{Name: "exec"}, fake.Fail(errBoom))
			_, err = batch.Exec()
			require.ErrorIs(t, err, errBoom)
			p.server.Play(nil)
			_, err = batch.Exec()
			return err
		}))
		assert.Equal(t, 1, p.prepares())
	})
}
