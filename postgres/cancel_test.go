package postgres_test

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/link"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

const (
	soon   = 100 * time.Millisecond
	hang   = "SELECT pg_sleep(60)"
	stream = "SELECT generate_series(1, 10000000000), repeat('x', 3000)"
)

func drain(rows *sql.Rows, err error) error {
	if err != nil {
		return err
	}
	defer rows.Close()
	for more := true; more; {
		more = rows.Next()
	}
	return rows.Err()
}

func TestTimeoutKeepsTheSession(t *testing.T) {
	pg := shared.Get(t)
	for _, mode := range []string{"sslmode=disable", "sslmode=require", "sslmode=disable default_query_exec_mode=simple_protocol"} {
		p := openAt(t, fmt.Sprint("host=127.0.0.1 port=", pg.Port, " ", mode), pg.Tenant(t), 4)
		view, db := p.View(), postgres.NewDB(p.ConnectionPool, p.Auth, p.Database)
		p.Do("CREATE TABLE t (n int)")
		for route, call := range map[string]func(context.Context) error{
			"Exec":     func(ctx context.Context) error { return p.Try(ctx, hang) },
			"QueryRow": func(ctx context.Context) error { return p.QueryRow(ctx, p.Auth, p.Database, hang).Scan(new(any)) },
			"rows":     func(ctx context.Context) error { return drain(view.QueryContext(ctx, stream)) },
			"Stmt": func(ctx context.Context) error {
				stmt, err := view.Prepare(hang)
				require.NoError(t, err)
				defer stmt.Close()
				_, err = stmt.ExecContext(ctx)
				return err
			},
			"WithTx": func(ctx context.Context) error {
				return p.WithTx(ctx, p.Auth, p.Database, nil, func(tx *sql.Tx) error {
					_, err := tx.ExecContext(ctx, "INSERT INTO t VALUES (1); "+hang)
					return err
				})
			},
			"Conn": func(ctx context.Context) error {
				conn := p.Hold()
				defer conn.Close()
				defer must(t, conn, "SELECT pg_sleep(0.02)")
				_, err := conn.ExecContext(ctx, hang)
				return err
			},
			"pgx Exec": func(ctx context.Context) error {
				_, err := db.Exec(ctx, hang)
				assert.True(t, pgconn.Timeout(err))
				assert.False(t, pgconn.SafeToRetry(err))
				return err
			},
			"pgx rows": func(ctx context.Context) error {
				rows, _ := db.Query(ctx, stream)
				_, err := pgx.ForEachRow(rows, []any{nil, nil}, func() error { return nil })
				return err
			},
			"pgx batch": func(ctx context.Context) error {
				b := new(pgx.Batch)
				b.Queue("INSERT INTO t VALUES (1)")
				b.Queue(hang)
				return db.SendBatch(ctx, b).Close()
			},
			"pgx Tx": func(ctx context.Context) error {
				return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
					_, err := tx.Exec(ctx, "INSERT INTO t VALUES (1); "+hang)
					return err
				})
			},
		} {
			require.ErrorIs(t, call(within(t, soon)), context.DeadlineExceeded, route)
			dialertest.Eventually(t, route, func() bool { return p.Stats().Idle == 1 })
			assert.Equal(t, "0", p.Text("SELECT count(*) FROM t"), route)
			require.EqualValues(t, 1, p.Stats().Dials, "%s with %s", route, mode)
		}
	}
}

func TestNoCancelHitsTheNextStatement(t *testing.T) {
	_, p := open(t, 1)
	random := rand.New(rand.NewPCG(1, 1))
	for i := range 200 {
		// New texts, so that some deadlines fall while a statement is being prepared.
		query := fmt.Sprint("SELECT ", i%50, " FROM pg_sleep($1)")
		_ = p.QueryRow(within(t, time.Duration(random.IntN(3000))*time.Microsecond), p.Auth, p.Database, query, 0.002).Scan(new(int))
		require.Equal(t, fmt.Sprint(i%50), p.Text(query, 0.003))
	}
}

func TestCallerReturnsBeforeItsCancelArrives(t *testing.T) {
	pg := shared.Get(t)
	far := dialertest.Link(t, pg.Addr())
	p := openAt(t, testdb.PostgresConnString(far.Port()), pg.Tenant(t), 1)
	p.Do("SELECT 1")
	far.LagNew(time.Second)
	require.ErrorIs(t, p.Try(within(t, soon), hang), context.DeadlineExceeded)
	assert.Equal(t, 1, pg.Running(t, p.Auth.User, hang))
	assert.Equal(t, 1, p.Stats().Open, "the slot stays taken")
	p.Do("SELECT 1")
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestFaultCancelOvertakesItsStatement(t *testing.T) {
	pg := shared.Get(t)
	slow := dialertest.Link(t, pg.Addr())
	d := pg.Tenant(t)
	for route, call := range map[string]func(dialertest.Tenant) error{
		"Exec": func(p dialertest.Tenant) error { return p.Try(within(t, soon), hang) },
		"pgx's own connection": func(p dialertest.Tenant) error {
			return usePgx(t.Context(), p, func(conn *pgx.Conn) error {
				_, err := conn.Exec(within(t, soon), hang)
				return err
			})
		},
	} {
		p := openAt(t, testdb.PostgresConnString(slow.Port()), d, 1)
		p.Do("SELECT 1")
		slow.LagOld(4 * soon)
		require.ErrorIs(t, call(p), context.DeadlineExceeded)
		p.Do("SELECT 1")
		assert.Zero(t, pg.Running(t, d.Auth.User, hang), route)
	}
}

func TestFaultTimedOutWritesDoNotCommitLater(t *testing.T) {
	pg, p := open(t, 8)
	p.Do("CREATE TABLE t AS SELECT 0 n")
	lock, err := openAt(t, pg.ConnString(), p.Details, 1).Hold().BeginTx(t.Context(), nil)
	require.NoError(t, err)
	must(t, lock, "SELECT n FROM t FOR UPDATE")
	var callers sync.WaitGroup
	for range 32 {
		callers.Go(func() {
			for range 20 {
				assert.Error(t, p.Try(within(t, soon/2), "UPDATE t SET n = n + $1", 1))
			}
		})
	}
	callers.Wait()
	dialertest.Eventually(t, "the slots are back", func() bool { return p.Stats().Idle == p.Stats().Open })
	assert.Zero(t, pg.Running(t, p.Auth.User, "UPDATE%"))
	require.NoError(t, lock.Rollback())
	assert.Equal(t, "0", p.Text("SELECT n FROM t FOR UPDATE"))
}

func TestTransactionFailsWithItsTimedOutStatement(t *testing.T) {
	pg := shared.Get(t)
	far := dialertest.Link(t, pg.Addr())
	p := openAt(t, testdb.PostgresConnString(far.Port()), pg.Tenant(t), 1)
	p.Do("CREATE TABLE t (n int)")
	far.LagNew(5 * soon) // so that the statement succeeds after all
	require.ErrorIs(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(within(t, soon), "INSERT INTO t SELECT 1 FROM pg_sleep(0.2)")
		require.ErrorIs(t, err, context.DeadlineExceeded)
		return nil
	}), pgx.ErrTxCommitRollback)
	assert.Equal(t, "0", p.Text("SELECT count(*) FROM t"))
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestTimeoutOnADeadLinkGivesTheSlotBack(t *testing.T) {
	pg := shared.Get(t)
	dead := dialertest.Link(t, pg.Addr())
	p := openAt(t, testdb.PostgresConnString(dead.Port()), pg.Tenant(t), 1)
	require.ErrorIs(t, p.WithTx(within(t, time.Second), p.Auth, p.Database, nil, func(*sql.Tx) error {
		dead.Forget()
		dead.Silence(true)
		return nil
	}), context.DeadlineExceeded)
	dialertest.Eventually(t, "the slot is back", func() bool { return p.Stats().Open == 0 })
}

func TestMaxHoldTimeStopsAStatementThatIsBeingCancelled(t *testing.T) {
	pg := shared.Get(t)
	far := dialertest.Link(t, pg.Addr())
	p := dialertest.OpenWith(t, pg.Tenant(t), cp.Config{MaxConnections: 1, MaxHoldTime: 3 * soon}, dialerFor(t, testdb.PostgresConnString(far.Port())))
	conn := p.Hold()
	far.LagNew(5 * soon)
	_, err := conn.ExecContext(within(t, soon), hang)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	_, err = conn.ExecContext(t.Context(), "SELECT 1")
	require.ErrorIs(t, err, cp.ErrHoldTimeout)
	dialertest.Eventually(t, "the slot is back", func() bool { return p.Stats().Open == 0 })
	assert.Zero(t, pg.Running(t, p.Auth.User, hang))
}

// lagging returns a connection whose link can be slowed down.
func lagging(t *testing.T) (*link.Link, dialertest.Tenant, *sql.Conn) {
	pg := shared.Get(t)
	far := dialertest.Link(t, pg.Addr())
	p := openAt(t, testdb.PostgresConnString(far.Port()), pg.Tenant(t), 1)
	return far, p, p.Hold()
}

func TestPgxLearnsWhatCameAfterATimeout(t *testing.T) {
	far, _, conn := lagging(t)
	must(t, conn, "LISTEN news")
	far.LagNew(5 * soon) // so that the statement succeeds after all
	_, err := conn.ExecContext(within(t, soon), "SET application_name = 'late'; NOTIFY news; SELECT pg_sleep(0.2)")
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.NoError(t, withPgx(conn, func(conn *pgx.Conn) error {
		assert.Equal(t, "late", conn.PgConn().ParameterStatus("application_name"))
		_, err := conn.WaitForNotification(within(t, time.Second))
		return err
	}))
}

func TestASessionWhoseCancelIsUnansweredIsClosed(t *testing.T) {
	far, p, conn := lagging(t)
	far.Silence(true)
	_, err := conn.ExecContext(within(t, soon), "SELECT pg_sleep(0.2)")
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.NoError(t, conn.Close())
	dialertest.Eventually(t, "it is closed", func() bool { return p.Stats().Open == 0 })
}

func TestATransactionThatATimedOutTextBeganIsRolledBack(t *testing.T) {
	_, _, conn := lagging(t)
	_, err := conn.ExecContext(within(t, soon), "BEGIN; "+hang)
	require.ErrorIs(t, err, context.DeadlineExceeded)
	must(t, conn, "SELECT 1")
}

func TestAStatementThatWasPreparedAfterItsTimeoutRunsAgain(t *testing.T) {
	far, _, conn := lagging(t)
	far.LagOld(3 * soon)
	far.LagNew(5 * soon)
	_, err := conn.PrepareContext(within(t, soon), "SELECT $1::int")
	require.ErrorIs(t, err, context.DeadlineExceeded)
	far.LagOld(0)
	stmt, err := conn.PrepareContext(t.Context(), "SELECT $1::int")
	require.NoError(t, err)
	require.NoError(t, stmt.Close())
}
