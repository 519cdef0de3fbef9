package pooltest_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/mysql"
	"github.com/connectionpool/connectionpool/pooltest"
	"github.com/connectionpool/connectionpool/postgres"
	"github.com/connectionpool/connectionpool/sqlite"
)

var (
	pg = testdb.Shared[*testdb.Postgres]{Start: testdb.StartPostgres}
	my = testdb.Shared[*testdb.MySQL]{Start: testdb.StartMySQL}
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(testdb.StopAfter(m, &pg, &my)) }

const count = "SELECT count(*) FROM t"

func insert(n int) string { return fmt.Sprintf("INSERT INTO t VALUES (%d)", n) }

// A database has an empty table t.
type database struct {
	dialer  cp.Dialer
	details cp.Details
	lose    string // a statement that ends the sandbox's connection or transaction
}

func (db database) sandbox(t *testing.T) dialertest.Tenant {
	return dialertest.Wrap(t, pooltest.Sandbox(t, db.dialer), db.details)
}

// onEach runs test on each server, and checks that it leaves nothing behind.
func onEach(t *testing.T, test func(*testing.T, database)) {
	for name, open := range map[string]func(*testing.T) (database, error){
		"PostgreSQL": func(t *testing.T) (database, error) {
			dialer, err := postgres.NewDialer(pg.Get(t).ConnString())
			return database{dialer, pg.Get(t).Tenant(t), "SELECT pg_terminate_backend(pg_backend_pid())"}, err
		},
		"MySQL": func(t *testing.T) (database, error) {
			dialer, err := mysql.NewDialer(my.Get(t).DSN())
			return database{dialer, my.Get(t).Tenant(t), "KILL CONNECTION_ID()"}, err
		},
		"SQLite": func(t *testing.T) (database, error) {
			dialer, err := sqlite.NewDialer(t.TempDir())
			return database{dialer, cp.Details{Database: "acme"}, "INSERT OR ROLLBACK INTO t VALUES (1)"}, err
		},
	} {
		t.Run(name, func(t *testing.T) {
			db, err := open(t)
			require.NoError(t, err)
			outside := dialertest.Open(t, db.details, 1, db.dialer)
			outside.Do("CREATE TABLE t (n int PRIMARY KEY)")
			t.Run("sandboxed", func(t *testing.T) { test(t, db) })
			assert.Equal(t, "0", outside.Text(count))
		})
	}
}

func TestTransactionsAndErrors(t *testing.T) {
	onEach(t, func(t *testing.T, db database) {
		p := db.sandbox(t)
		inTx := func(statements ...string) error {
			return p.WithTx(t.Context(), p.Auth, p.Database, nil, func(tx *sql.Tx) (err error) {
				for _, statement := range statements {
					_, err = tx.Exec(statement)
				}
				return err
			})
		}
		p.Do(insert(1))
		require.Error(t, p.Try(t.Context(), insert(1)))
		require.NoError(t, inTx(insert(2)))
		require.Error(t, inTx(insert(100), insert(2)))
		require.NoError(t, inTx(insert(4), "SAVEPOINT mine", insert(100), insert(4), "ROLLBACK TO SAVEPOINT mine"))
		assert.Equal(t, "7", p.Text("SELECT sum(n) FROM t"))
	})
}

func TestBareStatementsCannotCommitTheSandbox(t *testing.T) {
	onEach(t, func(t *testing.T, db database) {
		p := db.sandbox(t)
		require.NoError(t, p.WithConnection(t.Context(), p.Auth, p.Database, func(conn *sql.Conn) error {
			for _, statement := range []string{"BEGIN", insert(1), "COMMIT", "start transaction", insert(2), "ROLLBACK", "BEGIN", insert(4)} {
				_, err := conn.ExecContext(t.Context(), statement)
				require.NoError(t, err)
			}
			return nil
		}))
		p.Do("COMMIT")
		require.ErrorContains(t, p.Try(t.Context(), "BEGIN; "+insert(8)+"; COMMIT"), "statements of their own")
		assert.Equal(t, "1", p.Text("SELECT sum(n) FROM t"))
	})
}

func TestManyGoroutines(t *testing.T) {
	onEach(t, func(t *testing.T, db database) {
		p := db.sandbox(t)
		errUndo := errors.New("undo")
		var callers sync.WaitGroup
		for i := range 20 {
			callers.Go(func() {
				assert.NoError(t, p.Try(t.Context(), insert(i)))
				assert.ErrorIs(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(tx *sql.Tx) error {
					_, err := tx.Exec(insert(100 + i))
					return errors.Join(err, errUndo)
				}), errUndo)
			})
		}
		callers.Wait()
		assert.Equal(t, "20", p.Text(count))
	})
}

func TestCallsWhileRowsAreOpen(t *testing.T) {
	onEach(t, func(t *testing.T, db database) {
		p := db.sandbox(t)
		p.Do(insert(1), insert(2))
		view := p.DB(p.Auth, p.Database)
		defer view.Close()
		stmt, err := view.Prepare("SELECT n FROM t")
		require.NoError(t, err)
		defer stmt.Close()
		rows, err := stmt.Query()
		require.NoError(t, err)
		defer rows.Close()
		types, err := rows.ColumnTypes()
		require.NoError(t, err)
		assert.Contains(t, types[0].DatabaseTypeName(), "INT")
		for n := 0; rows.Next(); p.Do(insert(10 * n)) {
			require.NoError(t, rows.Scan(&n))
		}
		require.NoError(t, rows.Err())
		assert.Equal(t, "33", p.Text("SELECT sum(n) FROM t"))
	})
}

// A cancellingValue ends its context in the middle of the statement.
type cancellingValue struct{ cancel context.CancelFunc }

func (v cancellingValue) Value() (driver.Value, error) {
	v.cancel()
	return int64(2), nil
}

func TestCancelledStatementIsUndoneAndKeepsTheSandbox(t *testing.T) {
	onEach(t, func(t *testing.T, db database) {
		p := db.sandbox(t)
		p.Do(insert(1))
		query := "INSERT INTO t VALUES (?)"
		if _, ok := db.dialer.(*postgres.Dialer); ok {
			query = "INSERT INTO t VALUES ($1)"
		}
		ctx, cancel := context.WithCancel(t.Context())
		require.ErrorIs(t, p.Try(ctx, query, cancellingValue{cancel}), context.Canceled)
		assert.Equal(t, "1", p.Text(count))
	})
}

func TestParallelTestsAreApart(t *testing.T) {
	onEach(t, func(t *testing.T, db database) {
		for i := range 4 {
			t.Run(fmt.Sprint(i), func(t *testing.T) {
				t.Parallel()
				p := db.sandbox(t)
				assert.Equal(t, "0", p.Text(count))
				for n := range 20 {
					p.Do(insert(100*i + n))
				}
				assert.Equal(t, "20", p.Text(count))
			})
		}
	})
}

func TestOpenSandboxesAreApart(t *testing.T) {
	onEach(t, func(t *testing.T, db database) {
		db.sandbox(t).Do(insert(1))
		assert.Equal(t, "0", db.sandbox(t).Text(count))
	})
}

// A witness takes the failures that a sandbox reports.
type witness struct {
	testing.TB
	mu   sync.Mutex
	told []string
}

func (w *witness) heard() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.told
}

func (w *witness) Errorf(format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.told = append(w.told, fmt.Sprintf(format, args...))
}

func TestLossIsReported(t *testing.T) {
	onEach(t, func(t *testing.T, db database) {
		w := &witness{TB: t}
		p := dialertest.Wrap(t, pooltest.Sandbox(w, db.dialer), db.details)
		p.Do(insert(1))
		require.Error(t, p.Try(t.Context(), db.lose))
		require.ErrorContains(t, p.Try(t.Context(), insert(2)), "is lost")
		require.Len(t, w.told, 1)
		assert.Contains(t, w.told[0], "is lost")
	})
}

// The godoc warns of this, since a test of row-level security may pass by it.
func TestSetLocalLastsPastACommit(t *testing.T) {
	dialer, err := postgres.NewDialer(pg.Get(t).ConnString())
	require.NoError(t, err)
	d := pg.Get(t).Tenant(t)
	pool := database{dialer: dialer, details: d}.sandbox(t)
	require.NoError(t, pool.WithTx(t.Context(), d.Auth, d.Database, nil, func(tx *sql.Tx) error {
		_, err := tx.Exec("SET LOCAL app.tenant = 'acme'")
		return err
	}))
	assert.Equal(t, "acme", pool.Text("SELECT current_setting('app.tenant')"))
}

func TestEveryTargetSeesTheSandboxsWrites(t *testing.T) {
	server := pg.Get(t)
	dialer, err := postgres.NewDialer(server.ConnString(), postgres.WithRoute(func(ctx context.Context, _ cp.Details) (postgres.Route, error) {
		assert.Empty(t, cp.Target(ctx))
		return postgres.Route{}, nil
	}))
	require.NoError(t, err)
	p, onReplica := dialertest.Wrap(t, pooltest.Sandbox(t, dialer), server.Tenant(t)), cp.WithTarget(t.Context(), "replica")
	require.NoError(t, p.Try(onReplica, "SELECT 1"))
	p.Do("CREATE TABLE t ()")
	require.NoError(t, p.Try(onReplica, count))
}

func TestOnPostgresALongStatementIsCancelledAndKeepsTheSandbox(t *testing.T) {
	server := pg.Get(t)
	for _, opts := range [][]postgres.Option{nil, {postgres.WithTransactionScope(func(context.Context, cp.Details) postgres.Scope {
		return postgres.Scope{Settings: map[string]string{"app.tenant": "acme"}}
	})}} {
		dialer, err := postgres.NewDialer(server.ConnString(), opts...)
		require.NoError(t, err)
		p := dialertest.Wrap(t, pooltest.Sandbox(t, dialer), server.Tenant(t))
		p.Do("CREATE TABLE t ()")
		require.ErrorIs(t, p.Try(dialertest.Within(t, 50*time.Millisecond), "SELECT pg_sleep(60)"), context.DeadlineExceeded)
		assert.Equal(t, "0", p.Text(count))
	}
}
