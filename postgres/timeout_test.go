package postgres_test

// A timeout leaves nothing that a plain pool would have dropped, and a connection shares nothing with another.

import (
	"context"
	"database/sql"
	"errors"
	"runtime"
	"sync/atomic"
	"testing"
	"time"
	"weak"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

func TestFaultTimeoutLeavesWhatPlainLeaves(t *testing.T) {
	s := newSite(t, 1)
	role := s.addRole("other", true)
	leave := "SELECT pg_advisory_lock(7); CREATE TEMP TABLE left_over (); LISTEN news; PREPARE mine AS SELECT 1; SET work_mem = '9MB'; SET ROLE " + role
	const left = `SELECT concat_ws(' ', current_user, current_setting('work_mem'), to_regclass('left_over'), (SELECT count(*) FROM pg_listening_channels()),
		(SELECT count(*) FROM pg_prepared_statements WHERE from_sql), (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND objid = 7))`
	hook := postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, "SET work_mem = '5MB'")
		return err
	})
	plain, err := sql.Open("pgx", testdb.PostgresDSN(s.pg.ConnString()+" work_mem=5MB", s.owner.Details))
	require.NoError(t, err)
	defer plain.Close()
	ours := openAt(t, s.pg.ConnString(), s.owner.Details, 1, hook)
	scoped := openAt(t, s.pg.ConnString(), s.as("a").Details, 1, hook, postgres.WithScope(s.scope))

	for name, meet := range map[string]func(*sql.Conn){
		"during a statement": func(conn *sql.Conn) { _, _ = conn.ExecContext(within(t, soon), hang) },
		"between two":        func(conn *sql.Conn) { _, _ = conn.ExecContext(within(t, 0), "SELECT pg_advisory_unlock(7)") },
		"in a transaction": func(conn *sql.Conn) {
			ctx := within(t, soon)
			tx, err := conn.BeginTx(ctx, nil)
			require.NoError(t, err)
			<-ctx.Done()
			dialertest.Eventually(t, "it is rolled back", func() bool { return errors.Is(tx.Commit(), sql.ErrTxDone) })
		},
	} {
		check := func(db *sql.DB) {
			conn, err := db.Conn(t.Context())
			require.NoError(t, err)
			must(t, conn, leave)
			meet(conn)
			_ = conn.Close()
			dialertest.Eventually(t, name, func() bool {
				var got string
				return db.QueryRow(left).Scan(&got) == nil && got == s.owner.Auth.User+" 5MB 0 0 0"
			})
		}
		check(plain)
		check(ours.View())
		check(scoped.View())
		require.NoError(t, ours.WithDB(t.Context(), ours.Auth, ours.Database, func(db *sql.DB) error {
			check(db)
			return nil
		}))
	}
}

func TestFaultWriteQueuedAtAPoolerNeverRuns(t *testing.T) {
	pg, direct := open(t, 1)
	direct.Do("CREATE TABLE t (n int)")
	bouncer, err := pg.StartPgBouncer(direct.Auth, "default_pool_size=1")
	testdb.Require(t, err)
	defer bouncer.Stop()
	p := openAt(t, bouncer.ConnString()+" default_query_exec_mode=exec", direct.Details, 2)
	for range 3 {
		p.Warm(2)
		blocker, err := p.Begin(t.Context(), p.Auth, p.Database, nil)
		require.NoError(t, err)
		require.ErrorIs(t, p.Try(within(t, soon), "INSERT INTO t VALUES ($1)", 1), context.DeadlineExceeded)
		must(t, blocker, "SELECT pg_sleep(0.2)")
		require.NoError(t, blocker.Commit())
		p.Do("SELECT pg_sleep(0.1)")
		assert.Equal(t, "0", direct.Text("SELECT count(*) FROM t"))
	}
}

type errorTracer struct{ last atomic.Pointer[error] }

func (*errorTracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return ctx
}

func (tr *errorTracer) TraceQueryEnd(_ context.Context, _ *pgx.Conn, data pgx.TraceQueryEndData) {
	if data.Err != nil {
		tr.last.Store(&data.Err)
	}
}

func TestFaultTracersAndCallbacksGetTheContextsError(t *testing.T) {
	tr := new(errorTracer)
	_, p := open(t, 1, postgres.WithBeforeConnect(func(_ context.Context, _ cp.Details, config *pgx.ConnConfig) error {
		config.Tracer = tr
		return nil
	}))
	p.Warm(1) // so that the deadline falls in the statement, and not in the dial
	require.Error(t, p.Try(within(t, soon), hang))
	require.ErrorIs(t, *tr.last.Load(), context.DeadlineExceeded)
	p.Do("SELECT 1")
	assert.EqualValues(t, 1, p.Stats().Dials)

	errOwn, b := errors.New("the callback's own"), new(pgx.Batch)
	b.Queue(hang).QueryRow(func(row pgx.Row) error {
		assert.ErrorIs(t, row.Scan(new(any)), context.DeadlineExceeded)
		return errOwn
	})
	require.ErrorIs(t, native(p).SendBatch(within(t, soon), b).Close(), errOwn)
}

func TestFaultTimeoutInTheMiddleOfARowKeepsTheSession(t *testing.T) {
	_, p := open(t, 1)
	p.Warm(1) // so that the deadline falls in the row, and not in the dial
	const slowRows = "SELECT repeat('x', 5000), pg_sleep(CASE WHEN n > 3 THEN 60 ELSE 0 END) FROM generate_series(1, 9) n"
	require.ErrorIs(t, drain(p.Query(within(t, 3*soon), p.Auth, p.Database, slowRows)), context.DeadlineExceeded)
	p.Do("SELECT 1")
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestFaultConnectionFromAConnectionsConfigIsItsOwn(t *testing.T) {
	_, p := open(t, 1)
	var config *pgx.ConnConfig
	require.NoError(t, pgx.BeginFunc(t.Context(), native(p), func(tx pgx.Tx) error {
		config = tx.Conn().Config()
		return nil
	}))
	config.Database = "postgres"
	other, err := pgx.ConnectConfig(t.Context(), config)
	require.NoError(t, err)
	defer func() { assert.NoError(t, other.Close(t.Context())) }()
	assert.Equal(t, p.Database, p.Text("SELECT current_database()"))
	require.NoError(t, p.Close())
	require.NoError(t, other.Ping(t.Context()))
}

func TestFaultHijackGivesTheSlotBack(t *testing.T) {
	_, p := open(t, 1)
	require.NoError(t, native(p).WithConn(t.Context(), func(conn *pgx.Conn) error {
		hijacked, err := conn.PgConn().Hijack()
		if err == nil {
			t.Cleanup(func() { assert.NoError(t, hijacked.Conn.Close(), "the socket is the borrower's") })
		}
		return err
	}))
	require.NoError(t, p.Try(within(t, 2*time.Second), "SELECT 1"))
}

func TestFaultIdleConnectionKeepsNoContext(t *testing.T) {
	type key struct{}
	for name, route := range routes {
		_, p := open(t, 1)
		value := new([1 << 10]byte)
		kept := weak.Make(value)
		require.NoError(t, route(context.WithValue(t.Context(), key{}, value), p, "SELECT 1"))
		require.NoError(t, native(p).QueryRow(context.WithValue(t.Context(), key{}, value), "SELECT 1").Scan(nil))
		p.Stats()
		assert.Eventually(t, func() bool {
			runtime.GC()
			return kept.Value() == nil
		}, 2*time.Second, 20*time.Millisecond, name)
	}
}
