package integration

import (
	"crypto/rand"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"
	"testing"

	_ "github.com/lib/pq"
	mattn "github.com/mattn/go-sqlite3"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	modernc "modernc.org/sqlite"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/integration/internal/service"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/mysql"
	"github.com/connectionpool/connectionpool/postgres"
	"github.com/connectionpool/connectionpool/sqlite"
)

var (
	pg = testdb.Shared[*testdb.Postgres]{Start: testdb.StartPostgres}
	my = testdb.Shared[*testdb.MySQL]{Start: testdb.StartMySQL}
)

func TestMain(m *testing.M) {
	if job := os.Getenv(replicaEnv); job != "" {
		os.Exit(replicaMain(job))
	}
	if os.Getenv(service.Variable) != "" {
		log.Fatal(service.Run())
	}
	// GORM has no way to stop the goroutine of its statement cache.
	goleak.VerifyTestMain(testdb.StopAfter(m, &pg, &my), goleak.IgnoreTopFunction("gorm.io/gorm/internal/lru.NewLRU[...].func1"))
}

// A backend is one database, which can be reached by plain sql.DB and by a dialer.
type backend struct {
	dialect         dialect
	driverName, dsn string
	dialer          cp.Dialer
	details         cp.Details
	other           cp.Details // another tenant, to cause evictions
	newTenant       func(testing.TB) cp.Details
}

var bundled = map[string]func(*testing.T) backend{"postgres": bundledPostgres, "mysql": bundledMySQL, "sqlite": bundledSQLite}

func (b backend) viaDriverDialer(t *testing.T, dsn func(cp.Details) string) backend {
	var err error
	b.dsn = dsn(b.details)
	b.dialer, err = cp.DriverDialer(b.driverName, dsn)
	require.NoError(t, err)
	return b
}

func postgresDriver(name string) func(*testing.T) backend {
	return func(t *testing.T) backend {
		server := pg.Get(t)
		b := backend{dialect: postgresSQL, driverName: name, details: server.Tenant(t), other: server.Tenant(t), newTenant: server.Tenant}
		return b.viaDriverDialer(t, func(d cp.Details) string { return testdb.PostgresDSN(server.ConnString(), d) })
	}
}

func bundledPostgres(t *testing.T) backend {
	b := postgresDriver("pgx")(t)
	dialer, err := postgres.NewDialer(pg.Get(t).ConnString())
	require.NoError(t, err)
	b.dialer = dialer
	return b
}

func bundledMySQL(t *testing.T) backend {
	server := my.Get(t)
	base, d := server.DSN()+"?parseTime=true&multiStatements=true", server.Tenant(t)
	_, err := server.Admin.Exec("GRANT PROCESS ON *.* TO ?@'%'", d.Auth.User)
	require.NoError(t, err)
	dsn, err := testdb.MySQLDSN(base, d)
	require.NoError(t, err)
	dialer, err := mysql.NewDialer(base)
	require.NoError(t, err)
	return backend{mySQL, "mysql", dsn, dialer, d, server.Tenant(t), server.Tenant}
}

func sqliteDriver(name string) func(*testing.T) backend {
	return func(t *testing.T) backend {
		dir := t.TempDir()
		b := backend{dialect: sqliteSQL, driverName: name, details: cp.Details{Database: "acme"}, other: cp.Details{Database: "other"}}
		b.newTenant = func(testing.TB) cp.Details { return cp.Details{Database: strings.ToLower(rand.Text())} }
		return b.viaDriverDialer(t, func(d cp.Details) string { return filepath.Join(dir, d.Database+".db") })
	}
}

func bundledSQLite(t *testing.T) backend {
	b := sqliteDriver("sqlite")(t)
	dialer, err := sqlite.NewDialer(filepath.Dir(b.dsn))
	require.NoError(t, err)
	b.dialer = dialer
	return b
}

func mattnSQLite(t *testing.T) backend {
	conn, err := new(mattn.SQLiteDriver).Open(":memory:")
	if err != nil {
		testdb.Require(t, fmt.Errorf("a C compiler is %w: %w", testdb.ErrNotInstalled, err))
	}
	require.NoError(t, conn.Close())
	return sqliteDriver("sqlite3")(t)
}

// The minimal driver is SQLite with every optional interface hidden.
type (
	minimalDriver struct{}
	minimalConn   struct{ driver.Conn }
	minimalStmt   struct{ driver.Stmt }
	minimalRows   struct{ driver.Rows }
)

func init() { sql.Register("minimal", minimalDriver{}) }

func (minimalDriver) Open(dsn string) (driver.Conn, error) {
	conn, err := new(modernc.Driver).Open(dsn)
	return minimalConn{conn}, err
}

func (c minimalConn) Prepare(query string) (driver.Stmt, error) {
	stmt, err := c.Conn.Prepare(query)
	return minimalStmt{stmt}, err
}

func (s minimalStmt) Query(args []driver.Value) (driver.Rows, error) {
	rows, err := s.Stmt.Query(args)
	return minimalRows{rows}, err
}
