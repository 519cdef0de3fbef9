package mysql_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	driver "github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/mysql"
)

var shared = testdb.Shared[*testdb.MySQL]{Start: testdb.StartMySQL}

func TestMain(m *testing.M) { goleak.VerifyTestMain(testdb.StopAfter(m, &shared)) }

func openAt(t *testing.T, dsn string, d cp.Details, limit int, opts ...mysql.Option) dialertest.Tenant {
	t.Helper()
	dialer, err := mysql.NewDialer(dsn, opts...)
	require.NoError(t, err)
	return dialertest.Open(t, d, limit, dialer)
}

// open returns a pool for a new tenant of the shared server.
func open(t *testing.T, params string, limit int, opts ...mysql.Option) (*testdb.MySQL, dialertest.Tenant) {
	t.Helper()
	server := shared.Get(t)
	return server, openAt(t, server.DSN()+params, server.Tenant(t), limit, opts...)
}

func admin(t *testing.T, server *testdb.MySQL, query string, args ...any) {
	t.Helper()
	_, err := server.Admin.Exec(query, args...)
	require.NoError(t, err)
}

func number(err error) int {
	if serverErr, ok := errors.AsType[*driver.MySQLError](err); ok {
		return int(serverErr.Number)
	}
	return 0
}

// status returns a counter of the session, as of the statement that reads it.
func status(t *testing.T, p dialertest.Tenant, name string) (n int) {
	require.NoError(t, p.View().QueryRow("SHOW SESSION STATUS LIKE '"+name+"'").Scan(new(string), &n))
	return n
}

// numbers is a table whose column seq holds 0 to 10^digits - 1. Each digit refers
// to the one before, so that the server sends rows at once instead of buffering a join.
func numbers(digits int) string {
	sum, tables, previous := "0", make([]string, digits), "0"
	for i := range tables {
		tables[i] = fmt.Sprintf("JSON_TABLE(IF(%s < 0, '[]', '[0,1,2,3,4,5,6,7,8,9]'), '$[*]' COLUMNS (n int PATH '$')) d%d", previous, i)
		previous = fmt.Sprintf("d%d.n", i)
		sum = "(" + sum + ") * 10 + " + previous
	}
	return "(SELECT " + sum + " AS seq FROM " + strings.Join(tables, ", ") + ") numbers"
}

func TestMalformedDSN(t *testing.T) {
	for _, bad := range []string{"u:hunter2@tcp(localhost)", "u:hunter2@tcp(localhost/", "u:hunter2/", "u:hunter2@/?parseTime=maybe"} {
		_, err := mysql.NewDialer(bad)
		require.ErrorContains(t, err, "malformed connection string: ", bad)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestNoOtherLoginStandsIn(t *testing.T) {
	server, owner := open(t, "", 1)
	dsn, err := testdb.MySQLDSN(server.DSN(), owner.Details)
	require.NoError(t, err)
	p := openAt(t, dsn, cp.Details{Auth: cp.Auth{User: owner.Auth.User}, Database: owner.Database}, 1)
	assert.Equal(t, 1045, number(p.Try(t.Context(), "SELECT 1")))
}

func TestNamesWorkAsTyped(t *testing.T) {
	server, p := open(t, "", 1)
	user := strings.Repeat("ü", 32)
	if server.MariaDB {
		user = strings.Repeat("ü", 128)
	}
	longest := cp.Details{Auth: cp.Auth{User: user, Password: "secret"}, Database: strings.Repeat("d", 64)}
	for _, d := range append([]cp.Details{longest}, dialertest.OddNames...) {
		require.NoError(t, server.Create(d))
		assert.Equal(t, d.Auth.User+"@%|"+d.Database, p.As(d).Text("SELECT CONCAT(CURRENT_USER(), '|', DATABASE())"))
	}
	for cause, d := range map[string]cp.Details{
		"user name is empty":       {Database: "d"},
		"database name is empty":   {Auth: p.Auth},
		"user name has 129":        {Auth: cp.Auth{User: strings.Repeat("ü", 129), Password: "secret"}, Database: "d"},
		"database name has 65":     {Auth: p.Auth, Database: longest.Database + "x"},
		"user name contains a NUL": {Auth: cp.Auth{User: p.Auth.User + "\x00x"}, Database: "d"},
		"single quotes":            {Auth: cp.Auth{User: "'" + p.Auth.User + "'", Password: p.Auth.Password}, Database: p.Database},
		"not in utf8mb3":           {Auth: p.Auth, Database: "db🙂"},
	} {
		require.ErrorContains(t, p.As(d).Try(t.Context(), "SELECT 1"), cause)
	}
}

func TestLongNameIsNotAnotherUsersLogin(t *testing.T) {
	server, p := open(t, "", 1)
	owner := cp.Auth{User: strings.Repeat("租", 32), Password: "secret"} // the 96 bytes that MySQL reads of a name
	admin(t, server, "CREATE USER ?@'%' IDENTIFIED BY ?", owner.User, owner.Password)
	admin(t, server, "GRANT SELECT ON *.* TO ?@'%'", owner.User)
	p.As(cp.Details{Auth: owner, Database: p.Database}).Do("SELECT 1")

	cause := "cut the user name short"
	if server.MariaDB {
		cause = "Access denied"
	}
	longer := cp.Details{Auth: cp.Auth{User: owner.User + "x", Password: owner.Password}, Database: p.Database}
	require.ErrorContains(t, p.As(longer).Try(t.Context(), "SELECT 1"), cause)
}

func TestStatementStopsOnTheServer(t *testing.T) {
	server := shared.Get(t)
	d := server.Tenant(t)
	// Unlike SLEEP, this does not notice that its client has gone.
	const slow = "SELECT BENCHMARK(10000000000, SHA2('x', 256))"
	dialertest.StopsOnTheServer(t, func() dialertest.Tenant { return openAt(t, server.DSN(), d, 3) },
		slow, func() int { return server.Sessions(t, d.Auth.User, "%BENCHMARK%") })
}

func TestCloseStopsTheSkippingOfUnreadRows(t *testing.T) {
	server, p := open(t, "", 1)
	rows, err := p.Query(context.Background(), p.Auth, p.Database, "SELECT seq FROM "+numbers(11))
	require.NoError(t, err)
	skipped := make(chan error)
	go func() { skipped <- rows.Close() }()
	dialertest.Eventually(t, "it runs", func() bool { return server.Sessions(t, p.Auth.User, "%seq%") == 1 })
	require.NoError(t, p.Close())
	require.ErrorIs(t, <-skipped, cp.ErrPoolClosed)
}

func TestBareBegin(t *testing.T) {
	_, p := open(t, "?multiStatements=true", 1)
	dialertest.BareBegin(t, p, "BEGIN", "/* why not */ start transaction", "SET autocommit = 0",
		"SELECT 1; BEGIN", "/*!50000 BEGIN */", "COMMIT AND CHAIN", "XA START 'x'")
}

func TestUsualPathHasNoExtraRoundTrip(t *testing.T) {
	_, p := open(t, "", 1)
	p.Do("CREATE TABLE t (n int)")
	before := status(t, p, "QUESTIONS")
	for range 10 {
		require.NoError(t, p.Try(t.Context(), "INSERT INTO t VALUES (?)", 1))
	}
	require.NoError(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(*sql.Tx) error { return nil }))
	assert.Equal(t, 10+2+1, status(t, p, "QUESTIONS")-before)
	assert.Equal(t, 1, status(t, p, "COM_STMT_PREPARE"))
}

func TestFaultMigration(t *testing.T) {
	_, p := open(t, "", 1)
	dialertest.Migration(t, p, "SELECT * FROM things WHERE id = ?")
}

func TestFaultServerHoldsFewStatements(t *testing.T) {
	_, p := open(t, "", 1)
	dialertest.PrepareMany(t, p)
	assert.Equal(t, 64, status(t, p, "COM_STMT_PREPARE")-status(t, p, "COM_STMT_CLOSE"))
}

func TestFaultFailoverToReadOnly(t *testing.T) {
	server, p := open(t, "", 1)
	const write = "INSERT INTO t VALUES (?)"
	p.Do("CREATE TABLE t (n int)")
	assert.Equal(t, 1792, number(p.WithTx(t.Context(), p.Auth, p.Database, &sql.TxOptions{ReadOnly: true}, func(tx *sql.Tx) error {
		_, err := tx.Exec(write, 1)
		return err
	})))
	require.NoError(t, p.Try(t.Context(), write, 1))
	assert.EqualValues(t, 1, p.Stats().Dials, "a read-only transaction is no failover")

	admin(t, server, "SET GLOBAL read_only = 1")
	defer admin(t, server, "SET GLOBAL read_only = 0")
	for range 4 {
		assert.Equal(t, 1290, number(p.Try(t.Context(), write, 1)))
	}
	assert.EqualValues(t, 2, p.Stats().Dials, "the demoted one is replaced, and the one that began on a replica is kept")
}

func TestTLS(t *testing.T) {
	server := shared.Get(t)
	cert, err := os.ReadFile(server.CertFile())
	require.NoError(t, err)
	roots := x509.NewCertPool()
	require.True(t, roots.AppendCertsFromPEM(cert))
	require.NoError(t, driver.RegisterTLSConfig("test", &tls.Config{RootCAs: roots}))

	_, p := open(t, "?tls=test", 1)
	admin(t, server, "ALTER USER ?@'%' REQUIRE SSL", p.Auth.User)
	p.Do("SELECT 1")
	_, untrusting := open(t, "?tls=true", 1)
	require.ErrorContains(t, untrusting.Try(t.Context(), "SELECT 1"), "certificate")
}

func TestCredentialsAndRoute(t *testing.T) {
	server := shared.Get(t)
	d := server.Tenant(t)
	var tokens atomic.Int32
	p := openAt(t, "unix("+t.TempDir()+"/none)/", cp.Details{Database: "acme"}, 1,
		mysql.WithCredentials(func(context.Context, cp.Details) (cp.Auth, error) {
			auth := cp.Auth{User: d.Auth.User, Password: fmt.Sprint("token", tokens.Add(1))}
			_, err := server.Admin.Exec("ALTER USER ?@'%' IDENTIFIED BY ?", auth.User, auth.Password)
			return auth, err
		}),
		mysql.WithRoute(func(context.Context, cp.Details) (mysql.Route, error) {
			return mysql.Route{DSN: server.DSN(), Database: d.Database}, nil
		}))
	p.Do("SELECT 1")
	p.Redial()
	assert.Equal(t, d.Database, p.Text("SELECT DATABASE()"))
	assert.EqualValues(t, 2, tokens.Load())
}

func TestHookAndReset(t *testing.T) {
	_, p := open(t, "", 1,
		mysql.WithAfterConnect(func(_ context.Context, d cp.Details, exec func(string, ...any) error) error {
			return exec("SET @tenant = ?", d.Database)
		}),
		mysql.WithSessionReset(func(_ context.Context, _ cp.Details, exec func(string, ...any) error) error {
			return exec("SET @scratch = NULL")
		}))
	assert.Equal(t, p.Database, p.Text("SELECT @tenant"))
	p.Do("SET @tenant = 'other', @scratch = 'left over'")
	assert.Equal(t, p.Database, p.Text("SELECT CONCAT_WS(' ', @tenant, @scratch)"))
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestServerFull(t *testing.T) {
	server, p := open(t, "", 5)
	second := cp.Details{Auth: p.Auth, Database: p.Database + "b"}
	require.NoError(t, server.Create(second))
	admin(t, server, "ALTER USER ?@'%' WITH MAX_USER_CONNECTIONS 1", p.Auth.User)
	dialer, err := mysql.NewDialer(server.DSN())
	require.NoError(t, err)
	dialertest.ServerFull(t, p, dialer, second)
}

func TestKilledIdleConnectionsFailNoCall(t *testing.T) {
	server, p := open(t, "", 6)
	require.NoError(t, p.SetMinConnections(t.Context(), p.Auth, p.Database, 6))
	server.Kill(t, p.Auth.User)
	dialertest.Eventually(t, "they die", func() bool { return server.Sessions(t, p.Auth.User, "%") == 0 })
	p.Do("SELECT 1")
}

func TestDetailsAndUnknownTenant(t *testing.T) {
	server := shared.Get(t)
	d := server.Tenant(t)
	dsn, err := testdb.MySQLDSN(server.DSN(), d)
	require.NoError(t, err)
	dialer, err := mysql.NewDialer(dsn)
	require.NoError(t, err)
	require.Equal(t, d, dialer.Details())
	p := dialertest.Open(t, d, 1, dialer)
	require.ErrorContains(t, p.As(cp.Details{Database: d.Database}).Try(t.Context(), "SELECT 1"), "Details")
	admin(t, server, "DROP DATABASE "+d.Database)
	err = p.Try(t.Context(), "SELECT 1")
	require.ErrorIs(t, err, cp.ErrUnknownTenant)
	assert.Equal(t, 1049, number(err))
}

func TestReadAheadIsInvisible(t *testing.T) {
	for _, params := range []string{"?parseTime=true", "?multiStatements=true"} {
		server, p := open(t, params, 1)
		p.Do("CREATE TABLE t (n INT PRIMARY KEY, big BIGINT UNSIGNED, price DECIMAL(6, 2), ratio FLOAT, name TEXT, data BLOB, at DATETIME)",
			`INSERT INTO t VALUES (1, 18446744073709551615, 19.99, 0.5, 'one', x'0102', '2020-01-02 03:04:05'), (2, NULL, NULL, NULL, '', '', NULL),
				(3, 3, 3, 3, 'three', x'03', NULL), (4, 4, 4, 4, 'four', x'04', NULL)`,
			"CREATE PROCEDURE several() BEGIN SELECT n FROM t; SELECT name, data FROM t; END",
			"CREATE PROCEDURE failing() BEGIN SELECT n, name FROM t; SIGNAL SQLSTATE '45000'; END")
		dialer, err := mysql.NewDialer(server.DSN() + params)
		require.NoError(t, err)
		dialertest.ReadAheadIsInvisible(t, p.Details, dialer, "SELECT * FROM t", "SELECT * FROM t WHERE n < 0", "CALL several()", "CALL failing()",
			"SELECT n, (SELECT 1 FROM t other WHERE other.n < t.n) FROM t ORDER BY n")
	}
}
