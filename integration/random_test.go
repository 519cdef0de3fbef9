package integration

import (
	"context"
	"database/sql"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

var seeds = flag.Uint64("seeds", 6, "how many seeds the random test tries")

// A runner is a DB, a Conn or a Tx.
type runner interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// A program makes random calls on a table t, which a session can hide behind another.
type program struct {
	transcript
	view         *sql.DB // prepares the statements that it keeps
	onPool       bool
	evict        func()
	hide, unhide []string
	kept         map[string]*sql.Stmt
	columns      int
}

var statements = []string{
	"INSERT INTO t (n) VALUES ($1)", "UPDATE t SET v = v + 1 WHERE n < $1", "DELETE FROM t WHERE n = $1",
	"SELECT * FROM t WHERE n > $1 ORDER BY n", "INSERT INTO child VALUES ($1)",
}

func (p *program) statement(random *rand.Rand) (query string, arg int) {
	return p.sql(statements[random.IntN(len(statements))]), random.IntN(8)
}

func (p *program) run(on runner, random *rand.Rand) {
	if query, arg := p.statement(random); strings.HasPrefix(query, "SELECT") {
		p.rows(on.QueryContext(p.t.Context(), query, arg))
	} else {
		p.affected(on.ExecContext(p.t.Context(), query, arg))
	}
}

func (p *program) runPrepared(stmt *sql.Stmt, query string, arg int) {
	if strings.HasPrefix(query, "SELECT") {
		p.rows(stmt.Query(arg))
	} else {
		p.affected(stmt.Exec(arg))
	}
}

func (p *program) affected(result sql.Result, err error) {
	p.note(err)
	if err == nil {
		p.note(result.RowsAffected())
	}
}

func (p *program) timeOut(on runner) {
	ctx, cancel := context.WithTimeout(p.t.Context(), 20*time.Millisecond)
	defer cancel()
	// Plain sql.DB leaves it running on MariaDB, with its transaction's locks.
	_, err := on.ExecContext(ctx, strings.Replace(p.dialect.slow, "60", "0.3", 1))
	p.note(errors.Is(err, context.DeadlineExceeded))
}

func (p *program) transact(begin func(context.Context, *sql.TxOptions) (*sql.Tx, error), random *rand.Rand, mayTimeOut bool) {
	tx, err := begin(p.t.Context(), nil)
	require.NoError(p.t, err)
	for range 1 + random.IntN(3) {
		p.run(tx, random)
	}
	switch n := random.IntN(6); {
	case n == 0 || p.stale():
		p.note(tx.Rollback())
	case n == 1 && mayTimeOut:
		p.timeOut(tx)
		p.note(tx.Commit() == nil)
	default:
		p.note(tx.Commit()) // which an orphan in child has refused
	}
}

func (p *program) onConn(random *rand.Rand) {
	conn, err := p.db.Conn(p.t.Context())
	require.NoError(p.t, err)
	defer conn.Close()
	if p.driverName == "sqlite" {
		dialertest.Must(p.t, conn, "PRAGMA foreign_keys = ON")
		defer dialertest.Must(p.t, conn, "PRAGMA foreign_keys = OFF")
	}
	settings := [][]string{p.hide, p.unhide}
	for i := range 2 * (1 + random.IntN(2)) {
		for _, setting := range settings[i%2] {
			dialertest.Must(p.t, conn, setting)
		}
		p.attempt(random.Uint64(), func(random *rand.Rand) {
			switch random.IntN(3) {
			case 0:
				p.run(conn, random)
			case 1:
				p.transact(conn.BeginTx, random, false)
			default:
				query, arg := p.statement(random)
				stmt, err := conn.PrepareContext(p.t.Context(), query)
				require.NoError(p.t, err)
				defer stmt.Close()
				p.runPrepared(stmt, query, arg)
			}
		})
	}
}

func (p *program) closeKept() {
	for query, stmt := range p.kept {
		require.NoError(p.t, stmt.Close())
		delete(p.kept, query)
	}
}

// stale reports the one error that depends on what a connection has cached. It names its cause.
func (p *program) stale() bool {
	return slices.ContainsFunc(p.lines, func(line string) bool { return strings.Contains(line, "cached plan must not change") })
}

// attempt repeats a step that a stale plan has failed, as a program would.
func (p *program) attempt(seed uint64, step func(*rand.Rand)) {
	for before := len(p.lines); ; p.lines = p.lines[:before] {
		step(rand.New(rand.NewPCG(seed, 1)))
		if !p.stale() {
			return
		}
		p.closeKept()
	}
}

func (p *program) step(random *rand.Rand) {
	switch random.IntN(14) {
	case 0, 1, 2:
		p.run(p.db, random)
	case 3, 4:
		p.transact(p.db.BeginTx, random, true)
	case 5, 6:
		query, arg := p.statement(random)
		if p.kept[query] == nil {
			stmt, err := p.view.Prepare(query)
			require.NoError(p.t, err)
			p.kept[query] = stmt
		}
		p.runPrepared(p.kept[query], query, arg)
	case 7:
		p.closeKept()
	case 8:
		p.closeKept()
		p.columns++
		dialertest.Must(p.t, p.db, fmt.Sprintf("ALTER TABLE t ADD COLUMN c%d int DEFAULT %[1]d", p.columns))
	case 9, 10:
		p.closeKept() // MySQL fixes their meaning when they are prepared
		p.onConn(random)
	case 11:
		p.timeOut(p.db)
	case 12:
		ended, cancel := context.WithCancel(p.t.Context())
		cancel()
		p.affected(p.db.ExecContext(ended, "DELETE FROM t"))
	default:
		if p.onPool {
			_, err := p.db.ExecContext(p.t.Context(), "BEGIN")
			require.ErrorContains(p.t, err, "use Begin, or WithDB")
		}
	}
}

func (p *program) play(seed uint64, setUp []string) []string {
	for _, statement := range setUp {
		dialertest.Must(p.t, p.view, statement)
	}
	p.kept = make(map[string]*sql.Stmt)
	defer p.closeKept()
	random := rand.New(rand.NewPCG(seed, 0))
	for range 40 {
		p.attempt(random.Uint64(), p.step)
		if random.IntN(5) == 0 {
			p.evict()
		}
	}
	p.query("SELECT * FROM t ORDER BY 1")
	p.query("SELECT * FROM child ORDER BY 1")
	for i, line := range p.lines { // pgx wraps the server's error unless it had the statement cached
		p.lines[i] = strings.Replace(line, "pgconn.PrepareError", "pgconn.PgError", 1)
	}
	return p.lines
}

func TestRandomProgramsRunAsOnPlainSQLDB(t *testing.T) {
	for name, open := range bundled {
		t.Run(name, func(t *testing.T) {
			b := open(t)
			const columns = " (n int PRIMARY KEY, v int DEFAULT 0)"
			base := program{transcript: transcript{backend: b, t: t}, evict: func() {}}
			setUp := []string{"DROP TABLE IF EXISTS child", "DROP TABLE IF EXISTS t", "CREATE TABLE t" + columns}
			child := "CREATE TABLE child (n int REFERENCES t DEFERRABLE INITIALLY DEFERRED)"
			switch name {
			case "postgres":
				setUp = append(setUp, child, "DROP SCHEMA IF EXISTS other CASCADE", "CREATE SCHEMA other CREATE TABLE t"+columns)
				base.hide, base.unhide = []string{"SET search_path = other, public"}, []string{"RESET search_path"}
			case "mysql":
				other := b.details
				other.Database += "_other"
				require.NoError(t, my.Get(t).Create(other))
				setUp = append(setUp, "CREATE TABLE child (n int)",
					"DROP TABLE IF EXISTS "+other.Database+".t, "+other.Database+".child",
					"CREATE TABLE "+other.Database+".t"+columns, "CREATE TABLE "+other.Database+".child (n int)")
				base.hide, base.unhide = []string{"USE " + other.Database}, []string{"USE " + b.details.Database}
			default:
				setUp = append(setUp, child)
				base.hide, base.unhide = []string{"CREATE TEMP TABLE t" + columns}, []string{"DROP TABLE temp.t"}
			}

			for seed := range *seeds {
				plain, err := sql.Open(b.driverName, b.dsn)
				require.NoError(t, err)
				p := base
				p.db, p.view = plain, plain
				want := p.play(seed, setUp)
				require.NoError(t, plain.Close())

				pool := dialertest.Open(t, b.details, 1, b.dialer)
				p = base
				p.view, p.onPool, p.evict = pool.View(), true, func() { pool.As(b.other).Do("SELECT 1") }
				p.db = []database{direct{pool}, p.view}[seed%2]
				require.Equal(t, want, p.play(seed, setUp), "seed %d", seed)
				require.NoError(t, pool.Close())
			}
		})
	}
}
