package pooltest_test

import (
	"context"
	"database/sql"
	"fmt"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/pooltest"
	"github.com/connectionpool/connectionpool/postgres"
	"github.com/connectionpool/connectionpool/sqlite"
)

// here returns its caller's file and line, as a report names them.
func here(...any) string {
	_, file, line, _ := runtime.Caller(1)
	return fmt.Sprintf("%s:%d)", file, line)
}

// toldOf runs body as a test of its own on a SQLite sandbox, in fake time, and returns what the sandbox has reported.
func toldOf(t *testing.T, body func(t *testing.T, p dialertest.Tenant)) []string {
	w := new(witness)
	dialer, err := sqlite.NewDialer(t.TempDir())
	require.NoError(t, err)
	synctest.Test(t, func(t *testing.T) {
		w.TB = t
		body(t, dialertest.Tenant{ConnectionPool: pooltest.Sandbox(w, dialer), Details: cp.Details{Database: "acme"}})
	})
	return w.heard()
}

func TestWhatATestLeavesOpenIsNamed(t *testing.T) {
	for name, leave := range map[string]func(context.Context, dialertest.Tenant) (line string){
		"rows": func(ctx context.Context, p dialertest.Tenant) string {
			return here(p.Query(ctx, p.Auth, p.Database, "SELECT 1"))
		},
		"a row": func(ctx context.Context, p dialertest.Tenant) string {
			return here(p.QueryRow(ctx, p.Auth, p.Database, "SELECT 1"))
		},
		"rows of a DB": func(ctx context.Context, p dialertest.Tenant) string {
			db := p.DB(p.Auth, p.Database)
			defer db.Close()
			return here(db.QueryContext(ctx, "SELECT 1"))
		},
		"a transaction": func(ctx context.Context, p dialertest.Tenant) string {
			return here(p.Begin(ctx, p.Auth, p.Database, nil))
		},
		"a Conn": func(ctx context.Context, p dialertest.Tenant) string {
			return here(p.Acquire(ctx, p.Auth, p.Database))
		},
	} {
		for _, closesPool := range []bool{false, true} {
			t.Run(fmt.Sprint(name, closesPool), func(t *testing.T) {
				var line string
				told := toldOf(t, func(t *testing.T, p dialertest.Tenant) {
					line = leave(t.Context(), p)
					if closesPool {
						require.NoError(t, p.Close())
					}
				})
				require.Len(t, told, 1)
				assert.Contains(t, told[0], line)
			})
		}
	}
}

func TestFiftyForgottenResultsAreOneFailure(t *testing.T) {
	told := toldOf(t, func(_ *testing.T, p dialertest.Tenant) {
		for range 50 {
			here(p.Query(context.Background(), p.Auth, p.Database, "SELECT 1"))
		}
	})
	require.Len(t, told, 1)
	assert.Contains(t, told[0], "50 times")
}

func TestWhatIsClosedInTimeIsNoLeak(t *testing.T) {
	assert.Empty(t, toldOf(t, func(t *testing.T, p dialertest.Tenant) {
		conn, err := p.Acquire(t.Context(), p.Auth, p.Database)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, conn.Close()) })

		request, cancel := context.WithCancel(t.Context())
		here(p.Query(request, p.Auth, p.Database, "SELECT 1"))
		cancel() // which closes those rows, here as in production
		synctest.Wait()

		assert.Panics(t, func() { _ = p.WithTx(t.Context(), p.Auth, p.Database, nil, func(*sql.Tx) error { panic("meant") }) })
		require.NoError(t, p.WithDB(t.Context(), p.Auth, p.Database, func(db *sql.DB) error {
			_, err := db.Conn(t.Context())
			return err
		}))
		synctest.Wait()

		tx, err := p.Begin(context.Background(), p.Auth, p.Database, nil)
		require.NoError(t, err)
		time.AfterFunc(time.Second, func() { assert.NoError(t, tx.Commit()) })
	}))
}

func TestACallThatWaitsForItsOwnTransactionNamesBothLines(t *testing.T) {
	assert.Empty(t, toldOf(t, func(t *testing.T, p dialertest.Tenant) {
		var tx *sql.Tx
		var err error
		first := here(func() error { tx, err = p.Begin(t.Context(), p.Auth, p.Database, nil); return err }())
		require.NoError(t, err)
		began := time.Now()
		second := here(func() error { err = p.Ping(t.Context(), p.Auth, p.Database); return err }())
		assert.Equal(t, 3*time.Second, time.Since(began))
		assert.ErrorContains(t, err, first)
		assert.ErrorContains(t, err, second)

		// A transaction that is at work is waited for.
		go func() {
			for range 5 {
				time.Sleep(2 * time.Second)
				_, err := tx.Exec("SELECT 1")
				assert.NoError(t, err)
			}
			assert.NoError(t, tx.Commit())
		}()
		assert.NoError(t, p.Ping(t.Context(), p.Auth, p.Database))

		// So are several, if each of them ends in time.
		var callers sync.WaitGroup
		for range 4 {
			callers.Go(func() {
				assert.NoError(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(*sql.Tx) error {
					time.Sleep(2 * time.Second)
					return nil
				}))
			})
		}
		callers.Wait()
	}))
}

func TestWhatATestLeavesOpenThroughPgxIsNamed(t *testing.T) {
	s, w := newPgxSite(t, pg.Get(t).ConnString(), "WithTransactionScope"), new(witness)
	var lines []string
	t.Run("sandboxed", func(t *testing.T) {
		w.TB = t
		ctx, db := t.Context(), postgres.NewDB(pooltest.Sandbox(w, s.dialer), s.details.Auth, s.details.Database)
		var b pgx.Batch
		b.Queue("SELECT 1")
		lines = []string{
			here(db.Query(ctx, "SELECT 1")),
			here(db.Query(context.Background(), "SELECT generate_series(1, 100000)")),
			here(db.QueryRow(ctx, "SELECT 1")),
			here(db.SendBatch(ctx, &b)),
			here(db.Acquire(ctx)),
			here(func() *pgx.Conn { conn, _ := db.Acquire(ctx); return conn.Conn() }()),
			here(db.Begin(ctx)),
		}
		var err error
		second := here(func() error { _, err = db.Exec(ctx, insert(1)); return err }())
		assert.ErrorContains(t, err, lines[len(lines)-1])
		assert.ErrorContains(t, err, second)
	})
	require.Len(t, w.heard(), len(lines))
	for _, line := range lines {
		assert.Contains(t, fmt.Sprint(w.heard()), line)
	}
}
