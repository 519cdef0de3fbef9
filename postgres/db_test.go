package postgres_test

import (
	"context"
	"errors"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
	"github.com/connectionpool/connectionpool/sqlite"
)

// pgxPool is what a DB has in common with pgxpool.
type pgxPool interface {
	Exec(ctx context.Context, sql string, arguments ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
	SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults
	CopyFrom(ctx context.Context, tableName pgx.Identifier, columnNames []string, rowSrc pgx.CopyFromSource) (int64, error)
	Begin(ctx context.Context) (pgx.Tx, error)
	BeginTx(ctx context.Context, txOptions pgx.TxOptions) (pgx.Tx, error)
	Ping(ctx context.Context) error
}

var _, _ pgxPool = (*pgxpool.Pool)(nil), (*postgres.DB)(nil)

func native(p dialertest.Tenant) *postgres.DB {
	return postgres.NewDB(p.ConnectionPool, p.Auth, p.Database)
}

func batchOf(begin bool, queries ...string) *pgx.Batch {
	b := new(pgx.Batch)
	if begin {
		b.BeginTx(pgx.TxOptions{})
	}
	for _, query := range queries {
		b.Queue(query)
	}
	return b
}

const three = "SELECT generate_series(1, 3)"

// Each way returns what is left to try once it has ended, while the next borrower has the connection.
func TestDBGivesItsConnectionBackOnce(t *testing.T) {
	_, p := open(t, 1)
	db, ctx := native(p), t.Context()
	rowsEnd := func(query string, end func(pgx.Rows)) func() func() {
		return func() func() {
			rows, _ := db.Query(ctx, query)
			end(rows)
			return func() {
				assert.False(t, rows.Next())
				assert.Error(t, rows.Scan(new(int)))
				assert.Nil(t, rows.Conn())
				assert.Nil(t, rows.RawValues())
				for _, field := range rows.FieldDescriptions() {
					assert.NotEqual(t, "next", field.Name)
				}
				rows.Close()
			}
		}
	}
	txEnds := func(begin func() pgx.Tx, end func(pgx.Tx, context.Context) error) func() func() {
		return func() func() {
			tx := begin()
			nested, _ := tx.Begin(ctx)
			_ = end(tx, ctx)
			return func() {
				for _, tx := range []pgx.Tx{tx, nested} {
					if tx == nil {
						continue
					}
					_, err := tx.Exec(ctx, "SELECT 1")
					objects := tx.LargeObjects()
					for _, err := range []error{
						err, tx.QueryRow(ctx, three).Scan(), tx.SendBatch(ctx, batchOf(false, three)).Close(), tx.Commit(ctx), tx.Rollback(ctx),
						objects.Unlink(ctx, 1),
					} {
						assert.ErrorIs(t, err, pgx.ErrTxClosed)
					}
					assert.Nil(t, tx.Conn())
				}
			}
		}
	}
	begin := func() pgx.Tx {
		tx, err := db.Begin(ctx)
		require.NoError(t, err)
		return tx
	}
	byBatch := func(query string) func() pgx.Tx {
		return func() pgx.Tx {
			results := db.SendBatch(ctx, batchOf(true, query))
			_ = results.Close()
			return results.Tx()
		}
	}
	for name, way := range map[string]func() func(){
		"rows closed":       rowsEnd(three, pgx.Rows.Close),
		"rows read":         rowsEnd(three, func(rows pgx.Rows) { _, _ = pgx.ForEachRow(rows, []any{nil}, func() error { return nil }) }),
		"rows that fail":    rowsEnd("SELECT 1/0", func(rows pgx.Rows) { rows.Next() }),
		"rows never sent":   rowsEnd("nonsense", func(pgx.Rows) {}),
		"a scan that fails": rowsEnd(three, func(rows pgx.Rows) { rows.Next(); _ = rows.Scan(new(time.Time)) }),
		"a row": func() func() {
			row := db.QueryRow(ctx, three)
			require.NoError(t, row.Scan(new(int)))
			return func() { assert.Error(t, row.Scan(new(int))) }
		},
		"a batch": func() func() {
			results := db.SendBatch(ctx, batchOf(false, three, three))
			rows, err := results.Query()
			require.NoError(t, errors.Join(err, results.Close()))
			return func() {
				assert.False(t, rows.Next())
				assert.Error(t, results.QueryRow().Scan(new(int)))
				assert.NoError(t, results.Close())
			}
		},
		"Commit":                   txEnds(begin, pgx.Tx.Commit),
		"Rollback":                 txEnds(begin, pgx.Tx.Rollback),
		"a batch's transaction":    txEnds(byBatch(three), pgx.Tx.Commit),
		"a batch that never began": txEnds(byBatch("nonsense"), func(pgx.Tx, context.Context) error { return nil }),
		"Commit when time is up":   txEnds(begin, func(tx pgx.Tx, _ context.Context) error { return tx.Commit(within(t, 0)) }),
	} {
		afterwards := way()
		next, err := db.Query(within(t, 5*time.Second), three+" AS next")
		require.NoError(t, err, name)
		afterwards()
		assert.Equal(t, 1, p.Stats().InUse, name)
		numbers, err := pgx.CollectRows(next, pgx.RowTo[int])
		require.NoError(t, err, name)
		assert.Equal(t, []int{1, 2, 3}, numbers)
		require.EqualValues(t, 1, p.Stats().Dials, name)
	}
}

func TestDBIsTakenBack(t *testing.T) {
	pg := shared.Get(t)
	d := pg.Tenant(t)
	holds := map[string]func(context.Context, *postgres.DB, func()) error{
		"a statement": func(ctx context.Context, db *postgres.DB, _ func()) error {
			_, err := db.Exec(ctx, hang)
			return err
		},
		"an idle transaction": func(ctx context.Context, db *postgres.DB, wait func()) error {
			tx, err := db.Begin(ctx)
			require.NoError(t, err)
			wait()
			return tx.Commit(context.Background())
		},
		"an idle transaction whose Conn was asked for": func(ctx context.Context, db *postgres.DB, wait func()) error {
			tx, err := db.Begin(ctx)
			require.NoError(t, err)
			require.NotNil(t, tx.Conn())
			wait()
			return tx.Commit(context.Background())
		},
		"unread rows": func(ctx context.Context, db *postgres.DB, wait func()) error {
			rows, err := db.Query(ctx, stream)
			require.NoError(t, err)
			wait()
			rows.Close()
			return rows.Err()
		},
		"WithConn": func(ctx context.Context, db *postgres.DB, _ func()) error {
			return db.WithConn(ctx, func(conn *pgx.Conn) error {
				_, err := conn.Exec(ctx, hang)
				return err
			})
		},
	}
	for name, hold := range holds {
		for _, want := range []error{cp.ErrPoolClosed, cp.ErrHoldTimeout, context.DeadlineExceeded} {
			cfg, ctx := cp.Config{MaxConnections: 1}, context.Background()
			if errors.Is(want, cp.ErrHoldTimeout) {
				cfg.MaxHoldTime = 2 * soon
			}
			p := dialertest.OpenWith(t, d, cfg, dialerFor(t, pg.ConnString()))
			p.Do("SELECT 1")
			if errors.Is(want, cp.ErrPoolClosed) {
				time.AfterFunc(2*soon, func() { assert.NoError(t, p.Close()) })
			} else if errors.Is(want, context.DeadlineExceeded) {
				ctx = within(t, 2*soon)
			}
			back := func() {
				dialertest.Eventually(t, name, func() bool { s := p.Stats(); return s.Open == s.Idle })
			}
			require.ErrorIs(t, hold(ctx, native(p), back), want, name)
			back()
			assert.Zero(t, pg.Running(t, d.Auth.User, "%"), name)
		}
	}
}

func TestDBTransactionOutlivesACancelledBegin(t *testing.T) {
	_, p := open(t, 1)
	p.Warm(1) // so that the deadline does not have to cover a dial
	ctx, cancel := context.WithTimeout(t.Context(), 2*soon)
	tx, err := native(p).Begin(ctx)
	cancel()
	require.NoError(t, err)
	_, err = tx.Exec(t.Context(), "SELECT pg_sleep(0.4)")
	require.NoError(t, errors.Join(err, tx.Commit(t.Context())))
}

func TestDBLeavesNoTransactionToTheNextBorrower(t *testing.T) {
	_, p := open(t, 1)
	db, ctx := native(p), t.Context()
	p.Do("CREATE TABLE t (n int)")
	const insert = "INSERT INTO t VALUES (100)"
	_, bare := db.Exec(ctx, "BEGIN")
	_, script := db.Exec(ctx, "BEGIN; "+insert)
	for _, err := range []error{bare, script, db.SendBatch(ctx, batchOf(false, "BEGIN", insert)).Close()} {
		require.ErrorContains(t, err, "use Begin")
	}
	for _, leave := range []func(){func() {}, runtime.Goexit, func() { panic("fn") }} {
		var done sync.WaitGroup
		done.Go(func() {
			defer func() { _ = recover() }()
			assert.NoError(t, db.WithConn(ctx, func(conn *pgx.Conn) error {
				defer leave()
				_, err := conn.Exec(ctx, "BEGIN; "+insert)
				return err
			}))
		})
		done.Wait()
		assert.Equal(t, "0", p.Text("SELECT count(*) FROM t"))
	}
}

func TestDBCallbackThatCallsBackInGetsAnError(t *testing.T) {
	_, p := open(t, 1)
	require.NoError(t, pgx.BeginFunc(t.Context(), native(p), func(tx pgx.Tx) error {
		b := new(pgx.Batch)
		b.Queue(three).Exec(func(pgconn.CommandTag) error {
			assert.ErrorContains(t, tx.QueryRow(t.Context(), three).Scan(), "conn busy")
			assert.ErrorContains(t, tx.Commit(t.Context()), "conn busy")
			return nil
		})
		return tx.SendBatch(t.Context(), b).Close()
	}))
}

func TestDBOnDeadConnections(t *testing.T) {
	pg, p := open(t, 4)
	db := native(p)
	p.Do("CREATE SEQUENCE sent")
	p.Warm(4)
	killSessions(t, pg, p.Auth.User)
	require.NoError(t, db.Ping(t.Context()))

	_, err := db.Exec(t.Context(), "SELECT nextval('sent'), pg_terminate_backend(pg_backend_pid())")
	require.Error(t, err)
	assert.Equal(t, "2", p.Text("SELECT nextval('sent')"), "a write is never sent twice")
}

func TestDBSharesTheCapAndThePoolsErrors(t *testing.T) {
	pg := shared.Get(t)
	p := dialertest.OpenWith(t, pg.Tenant(t), cp.Config{MaxConnections: 1, FailFast: true}, dialerFor(t, pg.ConnString()))
	p.Hold()
	rows, err := native(p).Query(t.Context(), three)
	require.ErrorIs(t, err, cp.ErrPoolExhausted)
	require.ErrorIs(t, rows.Err(), cp.ErrPoolExhausted)
	require.ErrorIs(t, native(p).SendBatch(t.Context(), batchOf(true)).Close(), cp.ErrPoolExhausted)
}

func TestDBNeedsAPostgresDialer(t *testing.T) {
	pg := shared.Get(t)
	d := pg.Tenant(t)
	lite, err := sqlite.NewDialer(t.TempDir())
	require.NoError(t, err)
	plain, err := cp.DriverDialer("pgx", func(d cp.Details) string { return testdb.PostgresDSN(pg.ConnString(), d) })
	require.NoError(t, err)
	for _, pool := range []*cp.ConnectionPool{
		dialertest.Open(t, d, 1, lite).ConnectionPool, dialertest.Open(t, d, 1, plain).ConnectionPool,
	} {
		assert.Regexp(t, "postgres.NewDialer.*another dialer, use", postgres.NewDB(pool, d.Auth, d.Database).Ping(t.Context()))
		assert.Zero(t, pool.Stats().InUse)
	}
	require.ErrorContains(t, postgres.NewDB(nil, d.Auth, d.Database).Ping(t.Context()), "pool is nil")
}

type tracer struct{ seen []string }

func (tr *tracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	tr.seen = append(tr.seen, data.SQL)
	return ctx
}

func (*tracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestBeforeConnect(t *testing.T) {
	other := shared.Get(t).Tenant(t)
	var traced tracer
	var dials atomic.Int32
	_, p := open(t, 1, postgres.WithBeforeConnect(func(_ context.Context, d cp.Details, c *pgx.ConnConfig) error {
		if d == other {
			return errors.New("not " + c.Password)
		}
		assert.Nil(t, c.Tracer, "the config is this dial's own")
		c.Tracer, c.DialFunc = &traced, func(ctx context.Context, network, addr string) (net.Conn, error) {
			dials.Add(1)
			return new(net.Dialer).DialContext(ctx, network, addr)
		}
		c.User, c.Password, c.Database = other.Auth.User, other.Auth.Password, other.Database
		c.RuntimeParams["user"], c.RuntimeParams["database"] = other.Auth.User, other.Database
		return nil
	}))
	const who = "SELECT current_user || current_database()"
	assert.Equal(t, p.Auth.User+p.Database, p.Text(who))
	p.Redial()
	require.NoError(t, native(p).QueryRow(t.Context(), three).Scan(new(int)))
	assert.Equal(t, []string{who, three}, traced.seen)
	assert.EqualValues(t, 2, dials.Load())
	require.ErrorContains(t, p.As(other).Try(t.Context(), who), "before connect: not [redacted]")
}
