package postgres_test

import (
	"context"
	"errors"
	"reflect"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/postgres"
)

func acquire(ctx context.Context, t *testing.T, db *postgres.DB) *postgres.Conn {
	t.Helper()
	conn, err := db.Acquire(ctx)
	require.NoError(t, err)
	t.Cleanup(conn.Release)
	return conn
}

// callsOf makes each kind of call on conn, whose database must have the table t, and returns their errors.
func callsOf(ctx context.Context, conn *postgres.Conn) []error {
	_, execErr := conn.Exec(ctx, "SELECT 1")
	rows, _ := conn.Query(ctx, three)
	_, queryErr := pgx.CollectRows(rows, pgx.RowTo[int])
	_, copyErr := conn.CopyFrom(ctx, pgx.Identifier{"t"}, []string{"owner"}, pgx.CopyFromRows(nil))
	return []error{
		execErr, queryErr, copyErr, conn.QueryRow(ctx, three).Scan(nil), conn.SendBatch(ctx, batchOf(false, three)).Close(), conn.Ping(ctx),
		pgx.BeginFunc(ctx, conn, func(pgx.Tx) error { return nil }),
	}
}

func TestAConnHasTheMethodsOfPgxpoolsExceptHijack(t *testing.T) {
	ours := reflect.ValueOf(new(postgres.Conn))
	for method, theirs := range reflect.ValueOf(new(pgxpool.Conn)).Methods() {
		if own := ours.MethodByName(method.Name); method.Name != "Hijack" && assert.True(t, own.IsValid(), method.Name) {
			assert.Equal(t, theirs.Type(), own.Type(), method.Name)
		}
	}
}

func TestAConnKeepsItsSessionUntilItIsReleased(t *testing.T) {
	_, p := open(t, 1)
	p.Do("CREATE TABLE t (owner text)")
	wait, cancel := context.WithCancel(t.Context())
	conn, ctx := acquire(wait, t, native(p)), t.Context()
	cancel()
	_, err := conn.Exec(ctx, "SET work_mem = '9MB'")
	require.NoError(t, errors.Join(err, errors.Join(callsOf(ctx, conn)...)))

	results := conn.SendBatch(ctx, batchOf(true, three))
	require.NoError(t, errors.Join(results.Close(), results.Tx().Commit(ctx)))
	for _, statement := range []string{"BEGIN", "ROLLBACK"} {
		_, err = conn.Exec(ctx, statement)
		require.NoError(t, err)
	}
	_, err = conn.Conn().Prepare(ctx, "memory", "SHOW work_mem")
	var memory string
	require.NoError(t, errors.Join(err, conn.QueryRow(ctx, "memory").Scan(&memory)))
	assert.Equal(t, "9MB", memory)
	require.Len(t, p.Holders(), 1)
	assert.Contains(t, p.Holders()[0].CallSite, "acquire_test.go")

	conn.Release()
	next := acquire(ctx, t, native(p))
	conn.Release()
	for _, err := range callsOf(ctx, conn) {
		assert.ErrorIs(t, err, pgconn.ErrConnClosed)
	}
	assert.Nil(t, conn.Conn())
	require.NoError(t, next.Ping(ctx))
	assert.Equal(t, 1, p.Stats().InUse, "the second Release has not given the next borrower's connection back")
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestWhatIsLeftOpenOnAConnCostsItsConnection(t *testing.T) {
	_, p := open(t, 1)
	ctx := t.Context()
	for name, leave := range map[string]func(*postgres.Conn) (useLater func() error){
		"rows": func(conn *postgres.Conn) func() error {
			rows, _ := conn.Query(ctx, three)
			return func() error { return rows.Scan(nil) }
		},
		"a transaction": func(conn *postgres.Conn) func() error {
			tx, err := conn.Begin(ctx)
			require.NoError(t, err)
			return func() error { return tx.Commit(ctx) }
		},
		"a batch whose callback releases": func(conn *postgres.Conn) func() error {
			b := batchOf(false, three)
			b.QueuedQueries[0].Exec(func(pgconn.CommandTag) error {
				conn.Release()
				return nil
			})
			_ = conn.SendBatch(ctx, b).Close()
			return func() error { return conn.Ping(ctx) }
		},
	} {
		before, conn := p.Text("SELECT pg_backend_pid()"), acquire(ctx, t, native(p))
		useLater := leave(conn)
		conn.Release()
		assert.NotEqual(t, before, p.Text("SELECT pg_backend_pid()"), name)
		assert.ErrorIs(t, useLater(), pgconn.ErrConnClosed, name)
	}
}

func TestAConnOutlivesDeadlinesButNotThePool(t *testing.T) {
	_, p := open(t, 1)
	conn := acquire(t.Context(), t, native(p))
	_, err := native(p).Acquire(dialertest.Within(t, 10*time.Millisecond))
	require.ErrorIs(t, err, cp.ErrNotSent)

	_, err = conn.Exec(dialertest.Within(t, 50*time.Millisecond), "SELECT pg_sleep(60)")
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.NoError(t, conn.Ping(t.Context()))
	tx, err := conn.Begin(dialertest.Within(t, 200*time.Millisecond))
	require.NoError(t, err)
	_, err = tx.Exec(t.Context(), "SELECT pg_sleep(0.5)")
	require.NoError(t, errors.Join(err, tx.Commit(t.Context())))

	require.NoError(t, p.Close())
	require.ErrorIs(t, conn.Ping(t.Context()), cp.ErrPoolClosed)
}

func TestAConnOfNewDBFuncBelongsToOneTenant(t *testing.T) {
	eachScope(t, nil, func(t *testing.T, s *site) {
		as := func(name string) context.Context { return context.WithValue(t.Context(), tenantKey{}, name) }
		conn, err := postgres.NewDBFunc(s.pool.ConnectionPool, func(ctx context.Context) (cp.Details, error) {
			name, _ := ctx.Value(tenantKey{}).(string)
			return s.as(name).Details, nil
		}).Acquire(as("a"))
		if err != nil {
			require.ErrorContains(t, err, "behind a pooler")
			assert.Zero(t, s.pool.Stats().InUse)
			return
		}
		defer conn.Release()
		var owner string
		require.NoError(t, conn.QueryRow(as("a"), whose).Scan(&owner))
		assert.Equal(t, "a", owner)
		for _, err := range callsOf(as("b"), conn) {
			assert.ErrorContains(t, err, "another tenant")
		}
	})
}
