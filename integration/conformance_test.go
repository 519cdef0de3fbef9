package integration

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

// A dialect is the SQL that differs between servers. The rest is written with $1.
type dialect struct {
	create, slow, isolation string
	questionMarks           bool
}

var (
	postgresSQL = dialect{
		create:    "CREATE TABLE t (id serial PRIMARY KEY, name varchar(20) NOT NULL UNIQUE, price numeric(6,2), data bytea)",
		slow:      "SELECT pg_sleep(60)",
		isolation: "SHOW transaction_isolation",
	}
	mySQL = dialect{
		create: "CREATE TABLE t (id int AUTO_INCREMENT PRIMARY KEY, name varchar(20) NOT NULL UNIQUE, price numeric(6,2), data blob)",
		slow:   "SELECT SLEEP(60)",
		// That table lists a transaction once it has read, and is refreshed after 100 ms.
		isolation: "SELECT count(*), SLEEP(0.12) FROM t; " +
			"SELECT trx_isolation_level FROM information_schema.INNODB_TRX WHERE trx_mysql_thread_id = CONNECTION_ID()",
		questionMarks: true,
	}
	sqliteSQL = dialect{
		create:        "CREATE TABLE t (id integer PRIMARY KEY, name varchar(20) NOT NULL UNIQUE, price numeric(6,2), data blob)",
		slow:          "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM n) SELECT count(*) FROM n",
		isolation:     "PRAGMA read_uncommitted",
		questionMarks: true,
	}
)

// A database is what sql.DB and the pool both offer.
type database interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	BeginTx(ctx context.Context, opts *sql.TxOptions) (*sql.Tx, error)
	Conn(ctx context.Context) (*sql.Conn, error)
}

// direct uses the pool's own methods.
type direct struct{ p dialertest.Tenant }

func (d direct) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return d.p.Exec(ctx, d.p.Auth, d.p.Database, query, args...)
}

func (d direct) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return d.p.Query(ctx, d.p.Auth, d.p.Database, query, args...)
}

func (d direct) BeginTx(ctx context.Context, opts *sql.TxOptions) (*sql.Tx, error) {
	return d.p.Begin(ctx, d.p.Auth, d.p.Database, opts)
}

func (d direct) Conn(ctx context.Context) (*sql.Conn, error) {
	return d.p.Acquire(ctx, d.p.Auth, d.p.Database)
}

// A transcript records everything that a case can observe.
type transcript struct {
	backend
	t     *testing.T
	db    database
	lines []string
}

func (tr *transcript) note(values ...any) {
	for _, value := range values {
		if err, ok := value.(error); ok {
			if errors.Is(err, cp.ErrNotSent) { // a mark that only the pool gives
				err = errors.Unwrap(err)
			}
			value = fmt.Sprintf("%T: %v", err, err)
		}
		tr.lines = append(tr.lines, fmt.Sprintf("%#v", value))
	}
}

var placeholder = regexp.MustCompile(`\$\d`)

func (tr *transcript) sql(query string) string {
	if tr.dialect.questionMarks {
		return placeholder.ReplaceAllString(query, "?")
	}
	return query
}

func (tr *transcript) result(result sql.Result, err error) {
	tr.note(err)
	if err == nil {
		tr.note(result.LastInsertId())
		tr.note(result.RowsAffected())
	}
}

func (tr *transcript) rows(rows *sql.Rows, err error) {
	tr.note(err)
	if err != nil {
		return
	}
	defer rows.Close()
	for more := true; more; more = rows.NextResultSet() {
		types, err := rows.ColumnTypes()
		tr.note(err)
		values := make([]any, len(types))
		for i, c := range types {
			values[i] = new(any)
			tr.note(c.Name(), c.DatabaseTypeName(), fmt.Sprint(c.ScanType()))
			tr.note(fmt.Sprint(c.Length()), fmt.Sprint(c.Nullable()), fmt.Sprint(c.DecimalSize()))
		}
		for rows.Next() {
			tr.note(rows.Scan(values...))
			for _, value := range values {
				tr.note(*value.(*any))
			}
		}
	}
	tr.note(rows.Err())
}

func (tr *transcript) exec(query string, args ...any) {
	tr.result(tr.db.ExecContext(tr.t.Context(), tr.sql(query), args...))
}

func (tr *transcript) query(query string, args ...any) {
	tr.rows(tr.db.QueryContext(tr.t.Context(), tr.sql(query), args...))
}

// both runs a SELECT either way. Its Result is left out: that is the session's last write.
func (tr *transcript) both(query string, args ...any) {
	_, err := tr.db.ExecContext(tr.t.Context(), tr.sql(query), args...)
	tr.note(err)
	tr.query(query, args...)
}

type valuer struct{ err error }

func (v valuer) Value() (driver.Value, error) { return "valued", v.err }

const insert = "INSERT INTO t (name, price, data) VALUES ($1, $2, $3)"

var cases = map[string]func(*transcript){
	"results, NULLs and column types": func(tr *transcript) {
		tr.exec(insert, "full", 12.5, []byte{0, 1, 2})
		tr.exec(insert, "empty", nil, []byte{})
		tr.exec(insert, "null", sql.NullFloat64{}, []byte(nil))
		tr.exec("UPDATE t SET price = price + 1")
		tr.query("SELECT * FROM t ORDER BY id")
		tr.query("SELECT * FROM t WHERE id > $1 ORDER BY id", 1)
		tr.query("SELECT * FROM t WHERE id < 0")
	},
	"arguments": func(tr *transcript) {
		type label string
		text := "pointer"
		for _, arg := range []any{
			label("seed"), &text, (*string)(nil), valuer{}, (*valuer)(nil), valuer{io.EOF},
			uint64(1 << 63), int8(-1), true, time.Unix(1e9, 0).UTC(), struct{}{}, []int32{1},
		} {
			tr.both("SELECT count(*) FROM t WHERE name = $1", arg)
		}
		tr.both("SELECT count(*) FROM t WHERE name = $1")
		tr.both("SELECT count(*) FROM t WHERE name = $1", "one", "too many")
	},
	"the driver's own arguments": func(tr *transcript) {
		tr.both("SELECT $1::int[]", []int32{1, 2})
		tr.both("SELECT $1::int[]", pq.Array([]int32{1, 2}))
		tr.both("SELECT @n::int", pgx.NamedArgs{"n": 7})
		tr.both("SELECT $1", uint64(1<<64-1))
	},
	"named arguments": func(tr *transcript) {
		tr.both("SELECT :a - :b", sql.Named("b", 1), sql.Named("a", 5))
		tr.both("SELECT :a", sql.Named("1st", 1))
		tr.both("SELECT :a", sql.Named("a", struct{}{}))
	},
	"RawBytes": func(tr *transcript) {
		tr.exec(insert, "long", nil, []byte(strings.Repeat("x", 10_000)))
		rows, err := tr.db.QueryContext(tr.t.Context(), "SELECT name, data, id FROM t ORDER BY id")
		require.NoError(tr.t, err)
		defer rows.Close()
		for rows.Next() {
			var name, data, id sql.RawBytes
			tr.note(rows.Scan(&name, &data, &id))
			tr.note(string(name), string(data), data == nil, string(id))
		}
		tr.note(rows.Err())
	},
	"several result sets": func(tr *transcript) {
		tr.query("SELECT 1 AS a; SELECT 'x' AS b, 2 AS c")
	},
	"errors": func(tr *transcript) {
		tr.exec(insert, "seed", nil, nil)
		tr.both("SELECT nonsense FROM nowhere")
		tr.both("NOT EVEN SQL $1", 1)
		tr.query("SELECT 1 / (2 - id) FROM (SELECT 1 AS id UNION ALL SELECT 2) ids")
	},
	"isolation levels": func(tr *transcript) {
		for _, opts := range []*sql.TxOptions{
			nil, {Isolation: sql.LevelSerializable}, {Isolation: sql.LevelReadCommitted}, {Isolation: sql.LevelLinearizable}, {ReadOnly: true},
		} {
			tx, err := tr.db.BeginTx(tr.t.Context(), opts)
			tr.note(err)
			if err == nil {
				tr.rows(tx.Query(tr.dialect.isolation))
				tr.result(tx.Exec("UPDATE t SET price = 1"))
				tr.note(tx.Rollback(), tx.Commit())
			}
		}
		tr.query("SELECT price FROM t")
	},
	"prepared statements": func(tr *transcript) {
		conn, err := tr.db.Conn(tr.t.Context())
		require.NoError(tr.t, err)
		defer conn.Close()
		for _, name := range []string{"first", "second"} {
			stmt, err := conn.PrepareContext(tr.t.Context(), tr.sql(insert))
			require.NoError(tr.t, err)
			tr.result(stmt.Exec(name, 1, nil))
			tr.result(stmt.Exec(name, 1, nil))
			tr.result(stmt.Exec(name))
			tr.result(stmt.Exec(name+" again", 1, nil))
			tr.note(stmt.Close())
		}
	},
	"a migration between two queries": func(tr *transcript) {
		conn, err := tr.db.Conn(tr.t.Context())
		require.NoError(tr.t, err)
		defer conn.Close()
		for _, migration := range []string{"ALTER TABLE t RENAME COLUMN name TO label", "DROP TABLE t"} {
			if tr.dialect.questionMarks { // pgx fails once, and the pool's dialer need not
				tr.rows(conn.QueryContext(tr.t.Context(), "SELECT * FROM t WHERE id > ?", 0))
			}
			tr.result(conn.ExecContext(tr.t.Context(), migration))
		}
	},
	"cancellation": func(tr *transcript) {
		ended, cancel := context.WithCancel(tr.t.Context())
		cancel()
		tr.result(tr.db.ExecContext(ended, "DELETE FROM t"))
		if tr.driverName != "minimal" { // which cannot stop a statement
			ctx, cancel := context.WithTimeout(tr.t.Context(), 300*time.Millisecond)
			defer cancel()
			tr.result(tr.db.ExecContext(ctx, tr.dialect.slow))
		}
		tr.query("SELECT name FROM t")
	},
}

var compared = map[string]func(*testing.T) backend{
	"postgres dialer": bundledPostgres, "mysql dialer": bundledMySQL, "sqlite dialer": bundledSQLite,
	"pgx": postgresDriver("pgx"), "pq": postgresDriver("postgres"), "mattn": mattnSQLite, "minimal": sqliteDriver("minimal"),
}

// TestConformance runs each case through plain sql.DB and through the pool, and compares.
func TestConformance(t *testing.T) {
	for name, open := range compared {
		t.Run(name, func(t *testing.T) {
			b := open(t)
			for name, test := range cases {
				t.Run(name, func(t *testing.T) { compare(t, b, test) })
			}
		})
	}
}

func compare(t *testing.T, b backend, test func(*transcript)) {
	record := func(db database) []string {
		tr := &transcript{backend: b, t: t, db: db}
		for _, statement := range []string{"DROP TABLE IF EXISTS t", b.dialect.create, "INSERT INTO t (name) VALUES ('seed')"} {
			_, err := db.ExecContext(t.Context(), statement)
			require.NoError(t, err)
		}
		test(tr)
		return tr.lines
	}
	plain, err := sql.Open(b.driverName, b.dsn)
	require.NoError(t, err)
	want := record(plain)
	require.NoError(t, plain.Close())

	pool := dialertest.Open(t, b.details, 1, b.dialer)
	assert.Equal(t, want, record(direct{pool}), "through the pool's methods")
	require.NoError(t, pool.Drain(t.Context(), func(cp.Details) bool { return true }))
	view := pool.DB(pool.Auth, pool.Database)
	defer view.Close()
	assert.Equal(t, want, record(view), "through DB")
}
