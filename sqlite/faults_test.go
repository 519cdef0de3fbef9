package sqlite_test

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/sqlite"
)

func run(statement string) sqlite.Hook {
	return func(_ context.Context, _ cp.Details, exec func(string, ...any) error) error { return exec(statement) }
}

var foreignKeys = sqlite.WithAfterConnect(run("PRAGMA foreign_keys = ON"))

func TestFaultGuardsFollowTheView(t *testing.T) {
	for _, opts := range [][]sqlite.Option{{foreignKeys}, {foreignKeys, sqlite.WithSessionReset(run("PRAGMA query_only = OFF"))}} {
		p := open(t, t.TempDir(), 1, opts...)
		dialertest.GuardsFollowTheView(t, p, p.As(cp.Details{Database: "other"}), "PRAGMA foreign_keys = OFF", "pragma foreign_keys(1);")
	}
}

func TestFaultFileIsWholeAfterDrain(t *testing.T) {
	for range 100 {
		dir := t.TempDir()
		p := open(t, dir, 4)
		p.Do("CREATE TABLE t AS SELECT 1 n")
		var conns []*sql.Conn
		for range 4 {
			conns = append(conns, p.Hold())
			dialertest.Must(t, conns[len(conns)-1], "SELECT * FROM t")
		}
		for _, conn := range conns {
			require.NoError(t, conn.Close())
		}
		p.Redial()
		require.NoError(t, os.Rename(filepath.Join(dir, "acme.db"), filepath.Join(dir, "moved.db")))
		require.Equal(t, "1", p.As(cp.Details{Database: "moved"}).Text("SELECT n FROM t"))
		require.NoError(t, p.Close())
	}
}

func TestFaultQueryThatComputesAfterItsFirstRow(t *testing.T) {
	const query = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n) SELECT i FROM n WHERE i = 1"
	for _, want := range []error{cp.ErrPoolClosed, context.DeadlineExceeded} {
		p, ctx := open(t, t.TempDir(), 1), context.Background()
		p.Do("SELECT 1")
		if errors.Is(want, context.DeadlineExceeded) {
			ctx = dialertest.Within(t, 200*time.Millisecond)
		}
		rows, err := p.Query(ctx, p.Auth, p.Database, query)
		require.NoError(t, err)
		defer rows.Close()
		require.True(t, rows.Next())
		closed := make(chan error, 1)
		if errors.Is(want, cp.ErrPoolClosed) {
			time.AfterFunc(50*time.Millisecond, func() { closed <- p.Close() })
		} else {
			closed <- nil
		}
		assert.False(t, rows.Next())
		require.ErrorIs(t, rows.Err(), want)
		require.NoError(t, <-closed)
	}
}

func TestFaultRefusedCommitKeepsTheSession(t *testing.T) {
	p := open(t, t.TempDir(), 1, foreignKeys)
	p.Do("CREATE TABLE t (id int PRIMARY KEY, parent REFERENCES t DEFERRABLE INITIALLY DEFERRED)")
	require.ErrorContains(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(tx *sql.Tx) error {
		dialertest.Must(t, tx, "INSERT INTO t VALUES (1, 2)")
		return nil
	}), "FOREIGN KEY")
	assert.Equal(t, "0", p.Text("SELECT count(*) FROM t"))
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestFaultResetFollowsEachBorrower(t *testing.T) {
	dialertest.ResetFollowsEachBorrower(t, cp.Details{Database: "acme"}, func(gate func(context.Context) (string, error)) cp.Dialer {
		dialer, err := sqlite.NewDialer(t.TempDir(), sqlite.WithSessionReset(run("DROP TABLE temp.caller")),
			sqlite.WithAfterConnect(func(ctx context.Context, _ cp.Details, exec func(string, ...any) error) error {
				name, err := gate(ctx)
				return errors.Join(err, exec("CREATE TEMP TABLE caller AS SELECT ? name", name))
			}))
		require.NoError(t, err)
		return dialer
	}, "SELECT name FROM caller")
}

func TestWithDB(t *testing.T) {
	dialertest.WithDBIsPlain(t, open(t, t.TempDir(), 1), "CREATE TEMP TABLE scratch AS SELECT 7 n", "SELECT n FROM scratch")
}

func TestFaultConstraintsComeBackOn(t *testing.T) {
	for _, opts := range [][]sqlite.Option{{foreignKeys}, {foreignKeys, sqlite.WithSessionReset(run("PRAGMA foreign_keys = ON"))}} {
		dialertest.ConstraintsComeBackOn(t, open(t, t.TempDir(), 1, opts...), "PRAGMA foreign_keys = OFF", "SELECT 1; PRAGMA foreign_keys = ON")
	}
}

func TestFaultAutoVacuumDialsBesideAWriter(t *testing.T) {
	for params, mode := range map[string]string{"_auto_vacuum=full": "1", "_vacuum=2": "2", "_pragma=auto_vacuum(INCREMENTAL)": "2"} {
		p := open(t, t.TempDir(), 2, sqlite.WithParams(params+"&_pragma=busy_timeout(1000)"))
		p.Do("CREATE TABLE t (n)")
		tx, err := p.Begin(t.Context(), p.Auth, p.Database, nil)
		require.NoError(t, err)
		assert.Equal(t, mode, p.Text("PRAGMA auto_vacuum"), params)
		require.NoError(t, tx.Rollback())
	}
}
