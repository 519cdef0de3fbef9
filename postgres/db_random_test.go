package postgres_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

var seeds = flag.Uint64("seeds", 20, "how many seeds the random test tries")

// querier is what a pool has in common with a transaction.
type querier interface {
	Exec(ctx context.Context, sql string, arguments ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
	SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults
	CopyFrom(ctx context.Context, tableName pgx.Identifier, columnNames []string, rowSrc pgx.CopyFromSource) (int64, error)
	Begin(ctx context.Context) (pgx.Tx, error)
}

// A program makes random calls, and keeps a transcript of all that it is told.
type program struct {
	ctx        context.Context
	random     *rand.Rand
	transcript []string
}

func (p *program) note(values ...any) {
	for i, value := range values {
		// What pgx says before the server's error depends on what it had cached.
		if err, ok := value.(error); ok {
			if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
				values[i] = pgErr
			}
		}
	}
	p.transcript = append(p.transcript, fmt.Sprintln(values...))
}

func (p *program) step(q querier, depth int) {
	ctx, n := p.ctx, p.random.IntN(30)
	statement := []string{
		"INSERT INTO t VALUES ($1)", "DELETE FROM t WHERE n = $1", "SELECT n FROM t WHERE n >= $1 ORDER BY n", "SELECT 60 / n FROM t WHERE n <= $1 ORDER BY n",
	}[p.random.IntN(4)]
	switch p.random.IntN(9 - 2*min(depth/2, 1)) {
	case 0:
		p.note(q.Exec(ctx, statement, n))
	case 1:
		rows, _ := q.Query(ctx, statement, n)
		p.note(pgx.CollectRows(rows, pgx.RowToMap))
		p.note(rows.CommandTag(), rows.Err(), rows.Next())
	case 2:
		var got int
		err := q.QueryRow(ctx, statement, n).Scan(&got)
		p.note(got, err, errors.Is(err, pgx.ErrNoRows))
	case 3:
		rows, err := q.Query(ctx, "SELECT n FROM t WHERE n > @least ORDER BY n", pgx.NamedArgs{"least": n})
		p.note(err)
		if rows.Next() {
			p.note(rows.Values())
			p.note(rows.FieldDescriptions()[0].Name, rows.Scan(new(bool)) == nil)
		}
		rows.Close()
		p.note(rows.Err())
	case 4:
		p.note(q.CopyFrom(ctx, pgx.Identifier{"t"}, []string{"n"}, pgx.CopyFromRows([][]any{{n}, {n + 30}})))
	case 5:
		b := batchOf(false, "SELECT count(*) FROM t")
		b.Queue(statement, n)
		b.Queue("SELECT sum(n) FROM t").QueryRow(func(row pgx.Row) error {
			var sum any
			err := row.Scan(&sum)
			p.note(sum)
			return err
		})
		results := q.SendBatch(ctx, b)
		if n%2 == 0 {
			p.note(results.Exec())
		}
		p.note(results.Close())
		p.note(results.Close())
	case 6:
		over, cancel := context.WithCancel(ctx)
		cancel()
		_, err := q.Exec(over, statement, n)
		p.note(errors.Is(err, context.Canceled))
	default:
		tx, err := q.Begin(ctx)
		p.note(err)
		if err == nil {
			for range p.random.IntN(4) {
				p.step(tx, depth+1)
			}
			p.note([]func(context.Context) error{tx.Commit, tx.Rollback}[n%2](ctx))
			p.note(tx.Rollback(ctx))
		}
	}
}

func TestRandomProgramsRunAsOnPgxpool(t *testing.T) {
	pg, p := open(t, 1)
	other := p.As(pg.Tenant(t))
	peer, err := pgxpool.New(t.Context(), testdb.PostgresDSN(pg.ConnString(), p.Details))
	require.NoError(t, err)
	defer peer.Close()
	p.Do("CREATE TABLE t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")

	for seed := range *seeds {
		run := func(q querier) []string {
			p.Do("DELETE FROM t")
			prog := &program{ctx: t.Context(), random: rand.New(rand.NewPCG(seed, 0))}
			for i := range 40 {
				prog.step(q, 0)
				if i == 20 {
					other.Do("SELECT 1")
				}
			}
			return append(prog.transcript, p.Text("SELECT array(SELECT n FROM t ORDER BY n)::text"))
		}
		require.Equal(t, run(peer), run(native(p)), "seed %d", seed)
	}
}
