package postgres_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/postgres"
)

var aheadQueries = []string{
	`SELECT n, 'row ' || n AS text, n / 3.0 AS numeric, n::float8 / 7 AS float, n % 2 = 0 AS bool, repeat('x', n - 1)::bytea AS bytes, NULLIF(n, 2) AS nullable,
		timestamptz '2020-01-02 03:04:05Z' + n * interval '1 day' AS time, ARRAY[n, 1] AS array, jsonb_build_object('n', n) AS json,
		md5(n::text)::uuid AS uuid, 'glad'::mood AS enum, ROW(n, 'glad')::pair AS pair FROM generate_series(1, 6) n`,
	"SELECT repeat(n::text, 3000)::bytea FROM generate_series(1, 9) n",
	"SELECT 1 WHERE false",
	"SELECT 60 / (4 - n) FROM generate_series(1, 6) n",
	"INSERT INTO orphans VALUES (1, 3), (2, 3) RETURNING n", // whose commit fails
}

func aheadTenant(t *testing.T) (connString string, d cp.Details) {
	pg, p := open(t, 1)
	p.Do("CREATE TYPE mood AS ENUM ('glad')", "CREATE TYPE pair AS (n int, m mood)",
		"CREATE TABLE orphans (n int PRIMARY KEY, parent int REFERENCES orphans DEFERRABLE INITIALLY DEFERRED)")
	return pg.ConnString(), p.Details
}

func TestReadAheadIsInvisible(t *testing.T) {
	connString, d := aheadTenant(t)
	dialertest.ReadAheadIsInvisible(t, d, dialerFor(t, connString), aheadQueries...)
}

// readPgxAtRandom is dialertest.ReadAtRandom for pgx's rows.
func readPgxAtRandom(random *rand.Rand, db querier, pause func()) (seen []string) {
	see := func(values ...any) { seen = append(seen, fmt.Sprintln(values...)) }
	ctx, query := context.Background(), aheadQueries[random.IntN(len(aheadQueries))]
	if random.IntN(5) == 0 {
		row, value := db.QueryRow(ctx, query), new(any)
		pause()
		see(row.Scan(value), *value)
		return seen
	}
	rows, _ := db.Query(ctx, query)
	var raw [][]byte
	var borrowed pgtype.DriverBytes
	fields, onRow := rows.FieldDescriptions(), false
	for range random.IntN(40) {
		switch action := random.IntN(20); {
		case action < 6:
			see(raw, borrowed)
			raw, borrowed, onRow = nil, nil, rows.Next()
			see(onRow)
		case action < 12 && !onRow:
		case action == 6 || action == 7:
			see(rows.Values())
		case action == 8:
			see(pgx.RowToMap(rows))
		case action == 9:
			raw = rows.RawValues()
		case action == 10 && len(fields) == 1 && fields[0].DataTypeOID == pgtype.ByteaOID:
			see(rows.Scan(&borrowed))
		case action == 11 && random.IntN(4) == 0:
			see(rows.Scan(new(time.Time)))
			raw, borrowed, onRow = nil, nil, false
		default:
			pause()
		}
	}
	see(raw, borrowed, fields)
	rows.Close()
	see(rows.Err(), rows.CommandTag(), rows.Next())
	return seen
}

func TestRandomResultsOfADBAreTheSameWhenReadAhead(t *testing.T) {
	connString, d := aheadTenant(t)
	registerTypes := postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error {
		types, err := conn.LoadTypes(ctx, []string{"mood", "pair"})
		conn.TypeMap().RegisterTypes(types)
		return err
	})
	for limit, opts := range map[int][]postgres.Option{0: {registerTypes}, 1 << 19: nil, 7000: nil} {
		p := dialertest.OpenWith(t, d, cp.Config{MaxConnections: 1, ReadAhead: limit}, dialerFor(t, connString, opts...))
		for seed := range uint64(60) {
			pauses := 0
			want := readPgxAtRandom(rand.New(rand.NewPCG(seed, 0)), native(p), func() {})
			assert.Equal(t, want, readPgxAtRandom(rand.New(rand.NewPCG(seed, 0)), native(p), func() {
				pauses++
				if pauses%4 == int(seed%4) {
					dialertest.WaitForAConnection(t, p, limit != 7000)
				}
			}), "seed %d", seed)
		}
		assert.Positive(t, p.Stats().ReadAhead)
	}
}

func TestRowsOfADBThatWereReadAhead(t *testing.T) {
	_, p := open(t, 1)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	rows, err := native(p).Query(ctx, "SELECT generate_series(1, 3)")
	require.NoError(t, err)
	p.Do("SELECT 1")
	assert.True(t, rows.Next())
	assert.Nil(t, rows.Conn())
	cancel()
	assert.False(t, rows.Next())
	require.ErrorIs(t, rows.Err(), context.Canceled)

	tx, err := native(p).Begin(t.Context())
	require.NoError(t, err)
	_, err = tx.Query(t.Context(), "SELECT 1")
	require.NoError(t, err)
	_, err = native(p).Exec(dialertest.Within(t, 50*time.Millisecond), "SELECT 1")
	require.ErrorIs(t, err, cp.ErrNotSent, "those of a transaction are not read ahead")
	assert.True(t, pgconn.SafeToRetry(err))
}

func TestForgottenRowsOfADBAreNamed(t *testing.T) {
	var log dialertest.Log
	pg := shared.Get(t)
	p := dialertest.OpenWith(t, pg.Tenant(t), cp.Config{MaxConnections: 2, Logger: log.Logger()}, dialerFor(t, pg.ConnString()))
	for range 100 {
		native(p).QueryRow(context.Background(), "SELECT 1")
	}
	dialertest.Eventually(t, "they are noticed", func() bool {
		runtime.GC()
		return strings.Contains(log.String(), "rows were never closed")
	})
	assert.Contains(t, log.String(), "ahead_test.go")
}

func TestOneDeathDoesNotHaveEveryLaterLoanPinged(t *testing.T) {
	var writes atomic.Int64
	_, p := open(t, 2, postgres.WithSessionReset(), countWrites(&writes))
	cost := func() int64 {
		before := writes.Load()
		for range 20 {
			p.Do("SELECT 1")
		}
		return writes.Load() - before
	}
	p.Warm(2)
	usual := cost()
	require.Error(t, p.Try(t.Context(), "SELECT pg_terminate_backend(pg_backend_pid())"))
	dialertest.Eventually(t, "one session is left", func() bool { return p.Stats().Open == 1 })
	assert.LessOrEqual(t, cost(), usual+3)
}
