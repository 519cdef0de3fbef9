package pgxcompat_test

// Each test names one assumption about pgx. If one fails after an upgrade, its function says what that costs.

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres/internal/pgxcompat"
)

var shared = testdb.Shared[*testdb.Postgres]{Start: testdb.StartPostgres}

func TestMain(m *testing.M) { goleak.VerifyTestMain(testdb.StopAfter(m, &shared)) }

func connect(t *testing.T, adjust func(*pgx.ConnConfig)) *pgx.Conn {
	pg := shared.Get(t)
	config, err := pgx.ParseConfig(testdb.PostgresDSN(pg.ConnString(), pg.Tenant(t)))
	require.NoError(t, err)
	if adjust != nil {
		adjust(config)
	}
	conn, err := pgx.ConnectConfig(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, conn.Close(context.Background())) })
	return conn
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

type tappedSocket struct {
	net.Conn
	writes *int
}

func (s tappedSocket) Write(p []byte) (int, error) {
	*s.writes++
	return s.Conn.Write(p)
}

func TestWritesAreWholeRequestsAndOnlyABatchInExecModePassesTheFrontendBy(t *testing.T) {
	for _, mode := range []pgx.QueryExecMode{
		pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe, pgx.QueryExecModeDescribeExec, pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol,
	} {
		var socketWrites int
		var requests [][]byte
		conn := connect(t, func(config *pgx.ConnConfig) {
			config.DefaultQueryExecMode = mode
			config.AfterNetConnect = func(_ context.Context, _ *pgconn.Config, conn net.Conn) (net.Conn, error) {
				return tappedSocket{conn, &socketWrites}, nil
			}
			config.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend {
				return pgproto3.NewFrontend(r, writerFunc(func(p []byte) (int, error) {
					requests = append(requests, append([]byte{}, p...))
					return w.Write(p)
				}))
			}
		})
		socketWrites, requests = 0, nil
		_, err := conn.Exec(t.Context(), "SELECT $1::text", "x")
		require.NoError(t, err)
		require.NoError(t, conn.QueryRow(t.Context(), "SELECT $1::int", 1).Scan(nil))
		require.Len(t, requests, socketWrites)
		for size := 1; size <= 2; size++ {
			b := new(pgx.Batch)
			for range size {
				b.Queue("SELECT $1::int8", 1)
			}
			require.NoError(t, conn.SendBatch(t.Context(), b).Close())
		}
		assert.Equal(t, mode == pgx.QueryExecModeExec, len(requests) < socketWrites, mode)
		for _, request := range requests {
			var last byte
			for len(request) > 0 {
				last, request = request[0], request[1+binary.BigEndian.Uint32(request[1:]):]
			}
			assert.Contains(t, "SQ", string(last), "a Sync or a Query ends it")
		}
	}
}

func TestTheNamesThatPgxMakesUp(t *testing.T) {
	conn := connect(t, nil)
	name := func(text string) (name string) {
		require.NoError(t, conn.QueryRow(t.Context(), "SELECT name FROM pg_prepared_statements WHERE statement = $1", text).Scan(&name))
		return name
	}
	require.NoError(t, conn.QueryRow(t.Context(), "SELECT 1").Scan(nil))
	_, err := conn.Prepare(t.Context(), "SELECT 2", "SELECT 2")
	require.NoError(t, err)
	assert.True(t, pgxcompat.IsCached(name("SELECT 1")))
	assert.False(t, pgxcompat.IsCached(name("SELECT 2")))
	assert.True(t, pgxcompat.IsMadeUp(name("SELECT 2")))
	assert.False(t, pgxcompat.IsMadeUp("stmt_mine"))
}

func TestTheWordsOfPgxsOwnErrors(t *testing.T) {
	conn := connect(t, nil)
	_, err := conn.Exec(t.Context(), "SELECT $1::int2", 1<<20)
	assert.True(t, pgxcompat.CannotEncode(err), err)
	_, err = conn.Exec(t.Context(), "SELECT encode(); CREATE TYPE pair AS (a int)")
	assert.False(t, pgxcompat.CannotEncode(err), err)
	_, err = conn.Exec(t.Context(), "CREATE TYPE pair AS (a int)")
	require.NoError(t, err)
	err = conn.QueryRow(t.Context(), "SELECT row(1)::pair").Scan(new(struct{ A int }))
	assert.True(t, pgxcompat.LacksType(err), err)
}

func TestPgxReusesTheStructsOfItsCalls(t *testing.T) {
	pg := connect(t, nil).PgConn()
	before := pgxcompat.FindLastCalls(pg)
	require.NoError(t, pg.Exec(t.Context(), "SELECT 1").Close())
	assert.True(t, before == pgxcompat.FindLastCalls(pg))
	before.Forget()
	require.NoError(t, pg.ExecParams(t.Context(), "SELECT 1", nil, nil, nil, nil).Read().Err)
}

func TestAnEndedContextGivesOnlyBufferedNotifications(t *testing.T) {
	conn := connect(t, nil)
	_, err := conn.Exec(t.Context(), "LISTEN news; NOTIFY news")
	require.NoError(t, err)
	_, err = conn.WaitForNotification(pgxcompat.Ended)
	require.NoError(t, err)
	_, err = conn.WaitForNotification(pgxcompat.Ended)
	require.ErrorIs(t, err, context.Canceled)
	assert.False(t, conn.IsClosed())
}

func TestATimeoutIsPgxsOwn(t *testing.T) {
	assert.True(t, pgconn.Timeout(pgxcompat.ErrTimeout))
	require.ErrorIs(t, pgxcompat.ErrTimeout, context.DeadlineExceeded)
}
