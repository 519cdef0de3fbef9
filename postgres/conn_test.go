package postgres_test

import (
	"context"
	"database/sql"
	"runtime"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

func TestStatementStopsOnTheServer(t *testing.T) {
	pg := shared.Get(t)
	d := pg.Tenant(t)
	dialertest.StopsOnTheServer(t, func() dialertest.Tenant { return openAt(t, pg.ConnString(), d, 3) },
		"SELECT pg_sleep(60)", func() int { return pg.Running(t, d.Auth.User, "%pg_sleep%") })
}

func TestCloseCutsRowsAndTransactions(t *testing.T) {
	pg, p := open(t, 2)
	rows, err := p.Query(context.Background(), p.Auth, p.Database, "SELECT generate_series(1, 10000000000)")
	require.NoError(t, err)
	defer rows.Close()
	require.True(t, rows.Next())
	tx, err := p.Begin(context.Background(), p.Auth, p.Database, nil)
	require.NoError(t, err)

	require.NoError(t, p.Close())
	assert.Zero(t, pg.Sessions(t, p.Auth.User, "%"))
	assert.False(t, rows.Next())
	require.ErrorIs(t, rows.Err(), cp.ErrPoolClosed)
	require.ErrorIs(t, tx.Commit(), cp.ErrPoolClosed)
}

func TestBareBegin(t *testing.T) {
	_, p := open(t, 1)
	dialertest.BareBegin(t, p, "BEGIN", "SELECT 1; START TRANSACTION")
}

func TestFaultMigration(t *testing.T) {
	_, p := open(t, 1)
	dialertest.Migration(t, p, "SELECT * FROM things WHERE id = $1")
}

func TestStatementErrorKeepsTheConnection(t *testing.T) {
	_, p := open(t, 1)
	assert.Equal(t, "22012", sqlState(p.Try(t.Context(), "SELECT 1/0")))
	p.Do("SELECT 1")
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestKilledIdleConnectionsFailNoCall(t *testing.T) {
	pg, p := open(t, 6)
	for range 2 { // first never used, then used
		require.NoError(t, p.SetMinConnections(t.Context(), p.Auth, p.Database, 6))
		_, err := pg.Admin.Exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1", p.Auth.User)
		require.NoError(t, err)
		dialertest.Eventually(t, "they die", func() bool { return pg.Sessions(t, p.Auth.User, "%") == 0 })
		p.Do("SELECT 1")
		require.NoError(t, p.SetMinConnections(t.Context(), p.Auth, p.Database, 0))
	}
}

func TestFaultFailoverToReadOnly(t *testing.T) {
	pg, p := open(t, 1)
	const write = "INSERT INTO t VALUES (1)"
	p.Do("CREATE TABLE t (n int)")
	err := p.WithTx(t.Context(), p.Auth, p.Database, &sql.TxOptions{ReadOnly: true}, func(tx *sql.Tx) error {
		_, err := tx.Exec(write)
		return err
	})
	assert.Equal(t, "25006", sqlState(err))
	p.Do(write)
	assert.EqualValues(t, 1, p.Stats().Dials, "a read-only transaction is no failover")

	// The session is demoted, as its server would be, while new ones can write.
	require.NoError(t, routes["Conn"](t.Context(), p, "SET default_transaction_read_only = on"))
	p.Do(write)
	assert.EqualValues(t, 2, p.Stats().Dials)

	_, err = pg.Admin.Exec("ALTER ROLE " + p.Auth.User + " SET default_transaction_read_only = on")
	require.NoError(t, err)
	replica := openAt(t, pg.ConnString(), p.Details, 1)
	for range 3 {
		assert.Equal(t, "25006", sqlState(replica.Try(t.Context(), write)))
	}
	assert.EqualValues(t, 1, replica.Stats().Dials, "nor is a replica")
}

func TestFaultServerHoldsFewStatements(t *testing.T) {
	_, p := open(t, 1)
	dialertest.PrepareMany(t, p)
	assert.Equal(t, "64", p.Text("SELECT count(*) FROM pg_prepared_statements WHERE statement LIKE 'SELECT 1 + %'"))
}

func TestFiveMillionRowsStream(t *testing.T) {
	const count, every = 5_000_000, 500_000
	_, p := open(t, 1)
	rows, err := p.Query(t.Context(), p.Auth, p.Database, "SELECT generate_series(1, $1::int)", count)
	require.NoError(t, err)
	defer rows.Close()
	var n, last int
	var heaps []uint64
	for rows.Next() {
		n++
		if n%every == 0 {
			require.NoError(t, rows.Scan(&last))
			var m runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&m)
			heaps = append(heaps, m.HeapAlloc)
		}
	}
	require.NoError(t, rows.Err())
	assert.Equal(t, count, last)
	for _, heap := range heaps {
		assert.InDelta(t, heaps[0], heap, 1<<20)
		assert.Less(t, heap, uint64(16<<20), "the rows alone are 75 MB")
	}
}

func TestServerSideCursor(t *testing.T) {
	_, p := open(t, 1)
	sum := 0
	fetch := func(tx *sql.Tx) (more bool) {
		rows, err := tx.Query("FETCH 100 FROM numbers")
		require.NoError(t, err)
		defer rows.Close()
		for n := 0; rows.Next(); sum += n {
			require.NoError(t, rows.Scan(&n))
			more = true
		}
		require.NoError(t, rows.Err())
		return more
	}
	require.NoError(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(tx *sql.Tx) error {
		_, err := tx.Exec("DECLARE numbers CURSOR FOR SELECT generate_series(1, 1000)")
		for more := err == nil; more; {
			more = fetch(tx)
		}
		return err
	}))
	assert.Equal(t, 500500, sum)
}

func usePgx(ctx context.Context, p dialertest.Tenant, fn func(*pgx.Conn) error) error {
	return p.WithConnection(ctx, p.Auth, p.Database, func(conn *sql.Conn) error { return withPgx(conn, fn) })
}

func TestCopyThroughRaw(t *testing.T) {
	_, p := open(t, 1)
	p.Do("CREATE TABLE t (n int)")
	require.NoError(t, usePgx(t.Context(), p, func(conn *pgx.Conn) error {
		_, err := conn.CopyFrom(t.Context(), pgx.Identifier{"t"}, []string{"n"}, pgx.CopyFromRows([][]any{{1}, {2}, {3}}))
		return err
	}))
	assert.Equal(t, "6", p.Text("SELECT sum(n) FROM t"))
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestCloseInterruptsRawUse(t *testing.T) {
	_, p := open(t, 1)
	closed := make(chan error)
	require.Error(t, usePgx(t.Context(), p, func(conn *pgx.Conn) error {
		go func() { closed <- p.Close() }()
		_, err := conn.WaitForNotification(context.Background())
		return err
	}))
	require.NoError(t, <-closed)
}

func TestAColumnMayHaveTheNameOfAnotherServersSetting(t *testing.T) {
	_, p := open(t, 1)
	p.Do("CREATE TABLE t (foreign_keys int)")
	must(t, p.View(), "UPDATE t SET foreign_keys = 1")
	assert.EqualValues(t, 1, p.Stats().Dials)
}
