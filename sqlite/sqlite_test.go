package sqlite_test

import (
	"context"
	"database/sql"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/sqlite"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t *testing.T, dir string, limit int, opts ...sqlite.Option) dialertest.Tenant {
	t.Helper()
	dialer, err := sqlite.NewDialer(dir, opts...)
	require.NoError(t, err)
	return dialertest.Open(t, cp.Details{Database: "acme"}, limit, dialer)
}

func TestBadFolder(t *testing.T) {
	_, err := sqlite.NewDialer("")
	require.ErrorContains(t, err, "folder name is empty")
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	_, err = sqlite.NewDialer(file)
	require.ErrorContains(t, err, "not a directory")
}

// Users' data is stored under these names. Never change what this test expects.
func TestFileNamesAreAFormat(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "a dir?x=%41#é")
	p := open(t, dir, 1)
	files := map[string]string{
		"acme": "acme.db", "Acme": "+acme.db", "ACME": "+a+c+m+e.db", "a_b-9": "a_b-9.db", "acme-wal": "acme-wal.db",
		"con": "con+.db", "CON": "+c+o+n.db", "com1": "com1+.db", strings.Repeat("Z", 100): strings.Repeat("+z", 100) + ".db",
	}
	for name, file := range files {
		p.As(cp.Details{Database: name}).Do("CREATE TABLE only_once (n)")
		assert.FileExists(t, filepath.Join(dir, file))
	}
	require.NoError(t, p.Close())
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Len(t, entries, len(files))
}

func TestOtherNamesAreRefused(t *testing.T) {
	dir := t.TempDir()
	p := open(t, dir, 1)
	for _, name := range []string{"", "..", "../x", "%2e%2e%2fx", ":memory:", "a?mode=ro", "a b", "a.db", "+acme", "é", "a\n", strings.Repeat("a", 101)} {
		require.ErrorContains(t, p.As(cp.Details{Database: name}).Try(t.Context(), "SELECT 1"), "letters, digits, '_' and '-'", name)
	}
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Empty(t, entries)
}

func TestWritersWaitForEachOther(t *testing.T) {
	p := open(t, t.TempDir(), 8)
	var writers sync.WaitGroup
	for i := range 8 {
		writers.Go(func() {
			auth := cp.Auth{User: string(rune('a' + i))} // so that all open the new file at once
			for range 10 {
				assert.NoError(t, p.WithTx(t.Context(), auth, p.Database, nil, func(tx *sql.Tx) error {
					var n int
					if _, err := tx.Exec("CREATE TABLE IF NOT EXISTS t (n UNIQUE)"); err != nil {
						return err
					}
					if err := tx.QueryRow("SELECT count(*) FROM t").Scan(&n); err != nil {
						return err
					}
					_, err := tx.Exec("INSERT INTO t VALUES (?)", n)
					return err
				}))
			}
		})
	}
	writers.Wait()
	assert.Equal(t, "80", p.Text("SELECT count(*) FROM t"))
}

func TestWaitingWriterHeedsItsContext(t *testing.T) {
	p := open(t, t.TempDir(), 2)
	require.NoError(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(*sql.Tx) error {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		require.ErrorIs(t, p.Try(ctx, "CREATE TABLE t (n)"), context.DeadlineExceeded)
		return nil
	}))
}

func TestCloseStopsAStatement(t *testing.T) {
	p := open(t, t.TempDir(), 1)
	done := make(chan error)
	go func() {
		done <- p.Try(context.Background(), "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n) SELECT count(*) FROM n")
	}()
	dialertest.Eventually(t, "it runs", func() bool { return p.Stats().InUse == 1 })
	require.NoError(t, p.Close())
	require.ErrorIs(t, <-done, cp.ErrPoolClosed)
}

func TestBareBegin(t *testing.T) {
	dialertest.BareBegin(t, open(t, t.TempDir(), 1), "BEGIN", "-- note\nbegin immediate", "SAVEPOINT s", "SELECT 1; BEGIN")
}

func TestFaultMigration(t *testing.T) {
	dialertest.Migration(t, open(t, t.TempDir(), 1), "SELECT * FROM things WHERE id = ?")
}

func TestHookAndReset(t *testing.T) {
	pragma := func(text string) sqlite.Hook {
		return func(_ context.Context, _ cp.Details, exec func(string, ...any) error) error {
			return exec("PRAGMA " + text)
		}
	}
	p := open(t, t.TempDir(), 1, sqlite.WithAfterConnect(pragma("foreign_keys = ON")), sqlite.WithSessionReset(pragma("query_only = OFF")))
	assert.Equal(t, "1", p.Text("PRAGMA foreign_keys"))
	p.Do("PRAGMA foreign_keys = OFF; PRAGMA query_only = ON", "CREATE TABLE t (n)")
	assert.Equal(t, "1", p.Text("PRAGMA foreign_keys"))
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestWithParams(t *testing.T) {
	p := open(t, t.TempDir(), 1, sqlite.WithParams("_time_format=sqlite&_pragma=page_size(16384)&_txlock=deferred"))
	p.Do("CREATE TABLE t (at datetime)")
	require.NoError(t, p.Try(t.Context(), "INSERT INTO t VALUES (?)", time.Date(2020, 1, 2, 12, 0, 0, 0, time.FixedZone("", 3600))))
	assert.Equal(t, "2020-01-02", p.Text("SELECT date(at) FROM t"))
	assert.Equal(t, []string{"16384", "wal", "3600000"}, []string{p.Text("PRAGMA page_size"), p.Text("PRAGMA journal_mode"), p.Text("PRAGMA busy_timeout")})

	for params, cause := range map[string]string{
		"_time_fromat=sqlite": "_time_fromat", "mode=memory": "which file", "vfs=memdb": "which file", "_time_format=nonsense": "nonsense",
		"_pragma=journal_mode(delete)": "WAL", "a=%zz": "escape",
	} {
		_, err := sqlite.NewDialer(t.TempDir(), sqlite.WithParams(params))
		require.ErrorContains(t, err, cause, params)
	}
}

func TestTimesAreStoredAsTheDriverWritesThemByDefault(t *testing.T) {
	p := open(t, t.TempDir(), 1)
	assert.Equal(t, "2020-01-02 12:00:00 +0000 UTC", p.Text("SELECT CAST(? AS text)", time.Date(2020, 1, 2, 12, 0, 0, 0, time.UTC)))
}

func TestMustExist(t *testing.T) {
	dir := t.TempDir()
	dialer, err := sqlite.NewDialer(dir, sqlite.MustExist(), sqlite.WithParams("_pragma=page_size(16384)"))
	require.NoError(t, err)
	p := dialertest.Open(t, cp.Details{Database: "Acme"}, 1, dialer)
	require.ErrorIs(t, p.Try(t.Context(), "SELECT 1"), cp.ErrUnknownTenant)
	files, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Empty(t, files)

	require.NoError(t, dialer.Create(t.Context(), "Acme"))
	assert.FileExists(t, filepath.Join(dir, "+acme.db"))
	p.Do("CREATE TABLE t AS SELECT 'kept' AS text")
	require.NoError(t, dialer.Create(t.Context(), "Acme"))
	assert.Equal(t, "kept wal 16384", p.Text("SELECT text || ' ' || journal_mode || ' ' || page_size FROM t, pragma_journal_mode, pragma_page_size"))
	require.Error(t, dialer.Create(t.Context(), "../out"))
}

func TestReadAheadIsInvisible(t *testing.T) {
	dialer, err := sqlite.NewDialer(t.TempDir())
	require.NoError(t, err)
	d := cp.Details{Database: "acme"}
	dialertest.Open(t, d, 1, dialer).Do("CREATE TABLE t (n INTEGER, anything, at DATETIME)",
		"INSERT INTO t VALUES (1, 'text', '2020-01-02 03:04:05'), (2, x'0102', NULL), (3, 1.5, NULL), (4, NULL, NULL), (5, x'', NULL), (6, 7, NULL)")
	dialertest.ReadAheadIsInvisible(t, d, dialer,
		"SELECT * FROM t", "SELECT * FROM t WHERE n < 0", "UPDATE t SET n = n RETURNING n, anything",
		"SELECT n, abs(CASE n WHEN 4 THEN -9223372036854775807 - 1 ELSE n END) FROM t")
}

func TestARowThatIsNotWantedDoesNotHoldUpClose(t *testing.T) {
	p := open(t, t.TempDir(), 1)
	row := p.QueryRow(t.Context(), p.Auth, p.Database, "WITH RECURSIVE c(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM c) SELECT n FROM c WHERE n = 1")
	require.Error(t, p.Try(dialertest.Within(t, 50*time.Millisecond), "SELECT 1"), "its second row never comes")
	var n int
	require.NoError(t, row.Scan(&n))
	assert.Equal(t, 1, n)
	p.Do("SELECT 1")
}

func TestACommitThatFailsBehindRowsThatWereReadAheadIsReported(t *testing.T) {
	p := open(t, t.TempDir(), 1, sqlite.WithParams("_foreign_keys=1"))
	p.Do("CREATE TABLE t (n INTEGER PRIMARY KEY, parent REFERENCES t DEFERRABLE INITIALLY DEFERRED)")
	row := p.QueryRow(t.Context(), p.Auth, p.Database, "INSERT INTO t VALUES (1, 2) RETURNING n")
	p.Do("SELECT 1")
	require.ErrorContains(t, row.Scan(new(int)), "FOREIGN KEY")
}
