package sqlite_test

// Each test here has an input for which a session could give a wrong value and no error.

import (
	"context"
	"database/sql"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/sqlite"
)

func TestTransactionsThatSQLiteEndsAreWhole(t *testing.T) {
	const endless = "INSERT INTO whole WITH RECURSIVE n(i) AS (SELECT -1 UNION ALL SELECT i FROM n) SELECT i FROM n WHERE i > 0"
	dialertest.TransactionsAreWhole(t, open(t, t.TempDir(), 1), true, map[string]dialertest.Fault{
		"a conflict": dialertest.Failing("INSERT OR ROLLBACK INTO whole VALUES (0)"),
		"a timeout": func(_ context.Context, tx *sql.Tx) error {
			_, err := tx.ExecContext(dialertest.Within(t, 50*time.Millisecond), endless)
			return err
		},
	}, map[string]dialertest.Fault{"a duplicate": dialertest.Failing("INSERT INTO whole VALUES (0)")})
}

func TestACallOfItsOwnCannotMakeItsSessionReadOnly(t *testing.T) {
	dialertest.ReadOnlyIsRefused(t, open(t, t.TempDir(), 1), "PRAGMA query_only = ON")
	open(t, t.TempDir(), 1, sqlite.WithAfterConnect(run("PRAGMA query_only = ON"))).Do("PRAGMA cache_size = 9")
}

func TestForeignKeysStayOffHoweverThatIsSent(t *testing.T) {
	const off = "PRAGMA\r\nmain.\"foreign_keys\"=OFF"
	for how, send := range map[string]func(*sql.DB) error{
		"Query": func(db *sql.DB) error {
			rows, err := db.Query(off)
			require.NoError(t, err)
			return rows.Close()
		},
		"Stmt": func(db *sql.DB) error {
			stmt, err := db.Prepare(off)
			require.NoError(t, err)
			defer stmt.Close()
			_, err = stmt.Exec()
			return err
		},
	} {
		p := open(t, t.TempDir(), 1, sqlite.WithParams("_fk=1"))
		p.Do("CREATE TABLE parent (id int PRIMARY KEY); CREATE TABLE child (id int REFERENCES parent ON DELETE CASCADE)",
			"INSERT INTO parent VALUES (1); INSERT INTO child VALUES (1)")
		forAll := p.DBFunc(func(context.Context) (cp.Details, error) { return p.Details, nil })
		require.ErrorContains(t, send(forAll), "WithDB", how)
		require.NoError(t, forAll.Close())

		db := p.View()
		require.NoError(t, send(db), how)
		assert.Equal(t, "1", p.Text("PRAGMA foreign_keys"), "other callers have them on")
		p.Redial()
		dialertest.Must(t, db, "DROP TABLE parent")
		assert.Equal(t, "1", p.Text("SELECT count(*) FROM child"), how)
	}
}

func TestEveryTimeComesBackEqual(t *testing.T) {
	p, random := open(t, t.TempDir(), 1), rand.New(rand.NewPCG(1, 2))
	p.Do("CREATE TABLE t (at datetime)")
	zones := []*time.Location{
		time.UTC, time.FixedZone("", 7200), time.FixedZone("", -9000), time.FixedZone("CET", 3600), time.FixedZone("UTC+2", 7200),
		time.FixedZone("+0545", 20700), time.FixedZone("my zone", 60), time.FixedZone("LMT", 1172), time.FixedZone("UTC", 3600),
	}
	for i := range 500 {
		span := []int64{1 << 31, 1 << 40}[i%2]
		want := time.Unix(random.Int64N(2*span)-span, random.Int64N(1e9)).In(zones[random.IntN(len(zones))])
		require.NoError(t, p.Try(t.Context(), "DELETE FROM t; INSERT INTO t VALUES (?)", sql.NullTime{Time: want, Valid: true}))
		var got time.Time
		var stored string
		require.NoError(t, p.QueryRow(t.Context(), p.Auth, p.Database, "SELECT at, at || '' FROM t").Scan(&got, &stored), want)
		require.True(t, want.Equal(got), "%v is not %v", got, want)
		if name, _ := want.Zone(); name != "LMT" && name != "UTC" {
			require.Equal(t, want.String(), stored, "which is what earlier releases stored")
		}
	}
}
