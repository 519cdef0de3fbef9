package pooltest_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/pooltest"
	"github.com/connectionpool/connectionpool/postgres"
)

// A pgxSite has an empty table t, in a schema that only its dialer's scope finds, if it has one.
type pgxSite struct {
	dialer  cp.Dialer
	details cp.Details
	outside dialertest.Tenant
}

func newPgxSite(t *testing.T, connString, scope string, opts ...postgres.Option) pgxSite {
	owner := pg.Get(t).Tenant(t)
	s, schema := pgxSite{details: owner}, "public"
	acme := postgres.Scope{Database: owner.Database, Schemas: []string{"acme"}, Settings: map[string]string{"app.tenant": "acme"}}
	switch scope {
	case "WithScope":
		opts = append(opts, postgres.WithScope(func(cp.Details) postgres.Scope { return acme }))
	case "WithTransactionScope":
		opts = append(opts, postgres.WithTransactionScope(func(context.Context, cp.Details) postgres.Scope { return acme }))
	}
	if scope != "" {
		s.details.Database, schema = "acme", "acme"
	}
	plain, err := postgres.NewDialer(pg.Get(t).ConnString())
	require.NoError(t, err)
	dialertest.Open(t, owner, 1, plain).Do("CREATE SCHEMA acme", "CREATE TYPE "+schema+".pair AS (a int, b text)", "CREATE TABLE "+schema+".t (n int PRIMARY KEY)")
	s.dialer, err = postgres.NewDialer(connString, opts...)
	require.NoError(t, err)
	s.outside = dialertest.Open(t, s.details, 2, s.dialer)
	return s
}

func (s pgxSite) sandbox(t *testing.T) (dialertest.Tenant, *postgres.DB) {
	p := dialertest.Wrap(t, pooltest.Sandbox(t, s.dialer), s.details)
	return p, postgres.NewDB(p.ConnectionPool, p.Auth, p.Database)
}

// onEachScope runs test with no scope and with each kind, and checks that it leaves nothing behind.
func onEachScope(t *testing.T, test func(*testing.T, dialertest.Tenant, *postgres.DB)) {
	for _, scope := range []string{"", "WithScope", "WithTransactionScope"} {
		t.Run(scope, func(t *testing.T) {
			t.Parallel()
			s := newPgxSite(t, pg.Get(t).ConnString(), scope)
			t.Run("sandboxed", func(t *testing.T) {
				p, db := s.sandbox(t)
				test(t, p, db)
			})
			assert.Equal(t, "0", s.outside.Text(count))
		})
	}
}

// A querier is a DB, a Conn, a transaction or pgx's own connection.
type querier interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults
	CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error)
	Begin(ctx context.Context) (pgx.Tx, error)
}

// A drawnProgram makes random calls, and writes down what a caller could act on.
type drawnProgram struct {
	ctx        context.Context
	random     *rand.Rand
	pool       dialertest.Tenant
	transcript []string
}

func (p *drawnProgram) note(value any, err error) {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		value = pgErr.Code
	} else if err != nil {
		value = err
	}
	p.transcript = append(p.transcript, fmt.Sprint(value))
}

func (p *drawnProgram) call(on querier, depth int) {
	n := p.random.IntN(30)
	switch p.random.IntN(9 - 2*min(depth/2, 1)) {
	case 0:
		p.note(on.Exec(p.ctx, "INSERT INTO t VALUES ($1)", n))
	case 1:
		p.note(on.Exec(p.ctx, fmt.Sprintf("DELETE FROM t WHERE n %% 3 = %d", n%3)))
	case 2, 3:
		rows, _ := on.Query(p.ctx, "SELECT n + 0 / (n - $1) FROM t ORDER BY n", 3*n)
		p.note(pgx.CollectRows(rows, pgx.RowTo[int]))
	case 4:
		var b pgx.Batch
		b.Queue("INSERT INTO t VALUES ($1)", n)
		b.Queue("UPDATE t SET n = n + 1 WHERE n = $1", p.random.IntN(30))
		p.note(nil, on.SendBatch(p.ctx, &b).Close())
	case 5:
		p.note(on.CopyFrom(p.ctx, pgx.Identifier{"t"}, []string{"n"}, pgx.CopyFromRows([][]any{{n}, {p.random.IntN(30)}})))
	case 6:
		p.note(on.Exec(p.ctx, "SELECT nonsense"))
	default:
		tx, err := on.Begin(p.ctx)
		if p.note(nil, err); err != nil {
			return
		}
		for range p.random.IntN(4) {
			p.call(tx, depth+1)
		}
		if p.random.IntN(3) == 0 {
			p.note(nil, tx.Rollback(p.ctx))
		} else {
			p.note(nil, tx.Commit(p.ctx))
		}
	}
}

func (p *drawnProgram) run(ownConnections bool) []string {
	db := postgres.NewDB(p.pool.ConnectionPool, p.pool.Auth, p.pool.Database)
	for range 60 {
		switch kind := p.random.IntN(6); {
		case kind == 0:
			p.note(p.pool.Text("SELECT coalesce(sum(n), 0) FROM t"), p.pool.Try(p.ctx, "INSERT INTO t VALUES ($1)", p.random.IntN(30)))
		case kind == 1 && ownConnections:
			p.note(nil, db.WithConn(p.ctx, func(conn *pgx.Conn) error {
				p.call(conn, 0)
				p.call(conn, 0)
				return nil
			}))
		case kind == 2 && ownConnections:
			conn, err := db.Acquire(p.ctx)
			if p.note(nil, err); err == nil {
				p.call(conn, 0)
				p.call(conn, 0)
				conn.Release()
			}
		default:
			p.call(db, 0)
		}
	}
	return p.transcript
}

func TestDrawnPgxCallsGiveWhatTheyGiveOnARealPool(t *testing.T) {
	compare := func(t *testing.T, s pgxSite, seed int, ownConnections bool) {
		run := func(t *testing.T, pool dialertest.Tenant) []string {
			return (&drawnProgram{ctx: t.Context(), random: rand.New(rand.NewPCG(uint64(seed), 0)), pool: pool}).run(ownConnections)
		}
		var sandboxed []string
		t.Run("sandboxed", func(t *testing.T) {
			p, _ := s.sandbox(t)
			sandboxed = run(t, p)
		})
		require.Equal(t, "0", s.outside.Text(count))
		assert.Equal(t, run(t, s.outside), sandboxed)
	}
	for i, mode := range []string{"cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"} {
		for j, scope := range []string{"", "WithScope", "WithTransactionScope"} {
			t.Run(mode+" "+scope, func(t *testing.T) {
				compare(t, newPgxSite(t, pg.Get(t).ConnString()+" default_query_exec_mode="+mode, scope), 3*i+j, true)
			})
		}
	}
	t.Run("wrapped", func(t *testing.T) {
		s := newPgxSite(t, pg.Get(t).ConnString(), "WithTransactionScope")
		s.dialer = dialertest.Hidden(s.dialer)
		compare(t, s, 100, true)
	})
	t.Run("behind a pooler", func(t *testing.T) {
		s := newPgxSite(t, pg.Get(t).ConnString(), "")
		bouncer, err := pg.Get(t).StartPgBouncer(s.details.Auth)
		testdb.Require(t, err)
		t.Cleanup(bouncer.Stop)
		s.dialer, err = postgres.NewDialer(bouncer.ConnString(), postgres.WithTransactionScope(func(context.Context, cp.Details) postgres.Scope {
			return postgres.Scope{Settings: map[string]string{"app.tenant": "acme"}}
		}))
		require.NoError(t, err)
		compare(t, s, 101, false)
	})
}

func TestPgxCallsInARowsLoopAndBesideAConn(t *testing.T) {
	onEachScope(t, func(t *testing.T, p dialertest.Tenant, db *postgres.DB) {
		conn, err := db.Acquire(t.Context())
		require.NoError(t, err)
		defer conn.Release()
		rows, _ := db.Query(t.Context(), "SELECT n, repeat('x', 10000) FROM generate_series(1, 20) n")
		var n int
		_, err = pgx.ForEachRow(rows, []any{&n, nil}, func() error {
			_, err := db.Exec(t.Context(), "INSERT INTO t VALUES ($1)", n)
			return errors.Join(err, conn.Ping(t.Context()), p.Try(t.Context(), insert(100+n)))
		})
		require.NoError(t, err)
		assert.Equal(t, "40", p.Text(count))
	})
}

func TestPgxCallsFromManyGoroutines(t *testing.T) {
	onEachScope(t, func(t *testing.T, p dialertest.Tenant, db *postgres.DB) {
		errUndo := errors.New("undo")
		var callers sync.WaitGroup
		for i := range 20 {
			callers.Go(func() {
				_, err := db.Exec(t.Context(), "INSERT INTO t VALUES ($1)", i)
				assert.NoError(t, errors.Join(err, p.Try(t.Context(), insert(100+i))))
				assert.ErrorIs(t, pgx.BeginFunc(t.Context(), db, func(tx pgx.Tx) error {
					_, err := tx.Exec(t.Context(), "INSERT INTO t VALUES ($1)", 200+i)
					return errors.Join(err, errUndo)
				}), errUndo)
			})
		}
		callers.Wait()
		assert.Equal(t, "40", p.Text(count))
	})
}

func TestPgxsOwnConnectionCannotCommitTheSandbox(t *testing.T) {
	onEachScope(t, func(t *testing.T, p dialertest.Tenant, db *postgres.DB) {
		ctx := t.Context()
		require.NoError(t, db.WithConn(ctx, func(conn *pgx.Conn) error {
			for _, statement := range []string{"BEGIN", insert(1), "COMMIT AND CHAIN", insert(100), "ROLLBACK", "COMMIT"} {
				_, err := conn.Exec(ctx, statement)
				require.NoError(t, err)
			}
			var b pgx.Batch
			for _, statement := range []string{"BEGIN", insert(2), "COMMIT", "BEGIN", insert(101), "ROLLBACK", insert(4)} {
				b.Queue(statement)
			}
			require.NoError(t, conn.SendBatch(ctx, &b).Close())
			_, err := conn.Exec(ctx, "COMMIT; "+insert(102))
			require.ErrorContains(t, err, "statements of their own")

			var out strings.Builder
			_, err = conn.PgConn().CopyTo(ctx, &out, "COPY (SELECT n FROM t ORDER BY n) TO STDOUT")
			assert.Equal(t, "1\n2\n4\n", out.String())
			_, _ = conn.Exec(ctx, "BEGIN")
			_, _ = conn.Exec(ctx, insert(103)) // and left open
			return err
		}))
		assert.Equal(t, "7", p.Text("SELECT sum(n) FROM t"))
	})
}

func TestALargeCopyWithNotices(t *testing.T) {
	const size = 20_000
	p, db := newPgxSite(t, pg.Get(t).ConnString(), "").sandbox(t)
	p.Do("CREATE FUNCTION warn() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE '%', NEW.note; RETURN NEW; END $$",
		"CREATE TABLE notes (note text)", "CREATE TRIGGER warn BEFORE INSERT ON notes FOR EACH ROW EXECUTE FUNCTION warn()")
	n, err := db.CopyFrom(t.Context(), pgx.Identifier{"notes"}, []string{"note"},
		pgx.CopyFromSlice(size, func(int) ([]any, error) { return []any{strings.Repeat("x", 1000)}, nil }))
	require.NoError(t, err)
	assert.EqualValues(t, size, n)
}

func TestACancelledPgxStatementIsUndoneAndKeepsTheSandbox(t *testing.T) {
	onEachScope(t, func(t *testing.T, p dialertest.Tenant, db *postgres.DB) {
		p.Do(insert(1))
		const slowly = "INSERT INTO t SELECT 2 FROM pg_sleep($1)"
		soon := func() context.Context { return dialertest.Within(t, 100*time.Millisecond) }
		for _, seconds := range []float64{0.5, 60} {
			_, err := db.Exec(soon(), slowly, seconds)
			require.ErrorIs(t, err, context.DeadlineExceeded)
			assert.Equal(t, "1", p.Text(count))
		}
		require.ErrorIs(t, db.WithConn(t.Context(), func(conn *pgx.Conn) error {
			_, err := conn.Exec(soon(), slowly, 60)
			return err
		}), context.DeadlineExceeded)
		require.ErrorIs(t, p.Try(soon(), slowly, 60), context.DeadlineExceeded)
		assert.Equal(t, "1", p.Text(count))
	})
}

func TestPgxCallsHaveTheHooksTypesAndStatementsAndTheScope(t *testing.T) {
	type pair struct {
		A int
		B string
	}
	var notices []string
	_, db := newPgxSite(t, pg.Get(t).ConnString(), "WithScope",
		postgres.WithBeforeConnect(func(_ context.Context, _ cp.Details, config *pgx.ConnConfig) error {
			config.OnNotice = func(_ *pgconn.PgConn, n *pgconn.Notice) { notices = append(notices, n.Message) }
			return nil
		}),
		postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error {
			loaded, err := conn.LoadType(ctx, "pair")
			if err != nil {
				return err
			}
			conn.TypeMap().RegisterType(loaded)
			_, err = conn.Prepare(ctx, "echo", "SELECT $1::pair, current_setting('app.tenant')")
			return err
		})).sandbox(t)

	var got pair
	var tenant string
	require.NoError(t, db.QueryRow(t.Context(), "echo", pair{1, "one"}).Scan(&got, &tenant))
	assert.Equal(t, pair{1, "one"}, got)
	assert.Equal(t, "acme", tenant)
	_, err := db.Exec(t.Context(), "DO 'BEGIN RAISE NOTICE ''hello''; END'")
	require.NoError(t, err)
	assert.Equal(t, []string{"hello"}, notices)
}

func TestBothKindsOfCallSeeAMigration(t *testing.T) {
	onEachScope(t, func(t *testing.T, p dialertest.Tenant, db *postgres.DB) {
		for _, columnType := range []string{"int", "numeric"} {
			_, err := db.Exec(t.Context(), "ALTER TABLE t ALTER n TYPE "+columnType)
			require.NoError(t, err)
			_, err = db.Exec(t.Context(), "INSERT INTO t VALUES ($1)", 1.25)
			require.NoError(t, errors.Join(err, p.Try(t.Context(), "INSERT INTO t VALUES ($1)", 2.25)))
		}
		assert.Equal(t, "6.50", p.Text("SELECT sum(n) FROM t"))
	})
}

func TestALossUnderPgxIsReported(t *testing.T) {
	s, w := newPgxSite(t, pg.Get(t).ConnString(), ""), &witness{TB: t}
	db := postgres.NewDB(pooltest.Sandbox(w, s.dialer), s.details.Auth, s.details.Database)
	_, err := db.Exec(t.Context(), "SELECT pg_terminate_backend(pg_backend_pid())")
	require.Error(t, err)
	require.ErrorContains(t, db.Ping(t.Context()), "is lost")
	require.Len(t, w.heard(), 1)
}

func TestWhatNeedsASessionOfItsOwnFailsWithTheReason(t *testing.T) {
	p, _ := newPgxSite(t, pg.Get(t).ConnString(), "").sandbox(t)
	assert.ErrorContains(t, postgres.WithAllRows(t.Context(), p.ConnectionPool, p.Auth, p.Database, func(*sql.DB) error { return nil }), "needs a session of its own")
	assert.ErrorContains(t, postgres.Listen(t.Context(), p.ConnectionPool, p.Details, []string{"c"}, nil, func(*pgconn.Notification) {}), "never commits")
}
