package mysql_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	driver "github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/mysql"
)

var must, within = dialertest.Must, dialertest.Within

func dialerFor(t *testing.T, addr string, opts ...mysql.Option) *mysql.Dialer {
	t.Helper()
	dialer, err := mysql.NewDialer("tcp("+addr+")/", opts...)
	require.NoError(t, err)
	return dialer
}

// twoDatabases have one login, and each a table t with one row.
func twoDatabases(t *testing.T, opts ...mysql.Option) (a, b dialertest.Tenant) {
	server, a := open(t, "", 2, opts...)
	b = a.As(cp.Details{Auth: a.Auth, Database: a.Database + "b"})
	require.NoError(t, server.Create(b.Details))
	for _, p := range []dialertest.Tenant{a, b} {
		p.Do("CREATE TABLE t AS SELECT 0 v")
	}
	return a, b
}

func TestFaultStatementFollowsUse(t *testing.T) {
	a, b := twoDatabases(t)
	conn := a.Hold()
	for i, p := range []dialertest.Tenant{a, b} {
		must(t, conn, "USE "+p.Database)
		must(t, conn, "UPDATE t SET v = ?", i+1)
	}
	require.NoError(t, conn.Close())
	assert.Equal(t, []string{"1", "2"}, []string{a.Text("SELECT v FROM t"), b.Text("SELECT v FROM t")})
}

func TestFaultStatementFollowsSQLMode(t *testing.T) {
	_, p := open(t, "", 1)
	const query = "SELECT 'a' || ?"
	assert.Equal(t, "0", p.Text(query, "b"))
	p.Do("SET sql_mode = 'PIPES_AS_CONCAT'")
	assert.Equal(t, "ab", p.Text(query, "b"))
}

func TestFaultUseDoesNotReachTheNextBorrower(t *testing.T) {
	a, b := twoDatabases(t)
	dynamic := "PREPARE s FROM 'SELECT 1'"
	if shared.Get(t).MariaDB {
		dynamic = "EXECUTE IMMEDIATE 'SELECT 1'"
	}
	for _, use := range []string{"USE " + b.Database, "/*!50000 USE " + b.Database + " */", dynamic} {
		a.Do(use, "UPDATE t SET v = v + 1")
	}
	assert.Equal(t, []string{"3", "0"}, []string{a.Text("SELECT v FROM t"), b.Text("SELECT v FROM t")})
}

func TestFaultDatabaseIsDroppedAndCreated(t *testing.T) {
	_, p := open(t, "", 1)
	p.Do("DROP DATABASE "+p.Database, "CREATE DATABASE "+p.Database, "CREATE TABLE t (n int)")
	assert.Equal(t, p.Database, p.Text("SELECT DATABASE()"))
}

func TestFaultServerAllowsFewStatements(t *testing.T) {
	server, early := open(t, "", 1)
	early.Do("SELECT 1")
	admin(t, server, "SET GLOBAL max_prepared_stmt_count = 10")
	defer admin(t, server, "SET GLOBAL max_prepared_stmt_count = DEFAULT")
	for i := range 30 {
		early.Text(fmt.Sprint("SELECT ? + ", i), 1)
	}
	// Connections that are idle must not keep what a busy one needs.
	late := openAt(t, server.DSN(), early.Details, 12)
	for i := range 12 {
		defer must(t, late.Hold(), fmt.Sprint("SELECT ? + ", i), 1)
	}
}

func TestFaultWriteWithoutAutocommitIsNotReportedDone(t *testing.T) {
	_, p := open(t, "?autocommit=0", 1)
	p.Do("CREATE TABLE t (n int)")
	require.ErrorContains(t, p.Try(t.Context(), "INSERT INTO t VALUES (1)"), "use Begin")
	require.NoError(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(tx *sql.Tx) error {
		must(t, tx, "INSERT INTO t VALUES (2)")
		return nil
	}))
	assert.Equal(t, "2", p.Text("SELECT sum(n) FROM t"))
}

func TestFaultBareBeginThroughQuery(t *testing.T) {
	_, p := open(t, "?multiStatements=true", 1)
	require.ErrorContains(t, p.View().QueryRow("SELECT 1; BEGIN").Scan(new(int)), "use Begin, or WithDB")
}

func TestFaultGuardsFollowTheView(t *testing.T) {
	server, p := open(t, "", 1)
	dialertest.GuardsFollowTheView(t, p, p.As(server.Tenant(t)), "SET FOREIGN_KEY_CHECKS = 0;", "SET SESSION foreign_key_checks = 1")
}

func TestWithDB(t *testing.T) {
	_, p := open(t, "", 1)
	dialertest.WithDBIsPlain(t, p, "SET @n = 7", "SELECT @n")
	p.Do("CREATE TABLE t AS SELECT seq FROM " + numbers(3))
	require.NoError(t, p.WithDB(t.Context(), p.Auth, p.Database, func(db *sql.DB) error {
		for _, statement := range []string{"BEGIN", "DELETE FROM t", "ROLLBACK"} {
			must(t, db, statement)
		}
		return nil
	}))
	assert.Equal(t, "1000", p.Text("SELECT count(*) FROM t"))
}

func TestFaultLinkStalls(t *testing.T) {
	server := shared.Get(t)
	for name, stall := range map[string]func(context.Context, dialertest.Tenant, func()) error{
		"before Commit": func(ctx context.Context, p dialertest.Tenant, stall func()) error {
			return p.WithTx(ctx, p.Auth, p.Database, nil, func(*sql.Tx) error { stall(); return nil })
		},
		"before Rollback": func(ctx context.Context, p dialertest.Tenant, stall func()) error {
			tx, err := p.Begin(ctx, p.Auth, p.Database, nil)
			require.NoError(t, err)
			stall()
			return tx.Rollback()
		},
		"while rows are skipped": func(ctx context.Context, p dialertest.Tenant, stall func()) error {
			rows, err := p.Query(ctx, p.Auth, p.Database, "SELECT seq FROM "+numbers(8))
			require.NoError(t, err)
			stall()
			return rows.Close()
		},
	} {
		for want, limit := range map[error]cp.Config{context.DeadlineExceeded: {}, cp.ErrHoldTimeout: {MaxHoldTime: 300 * time.Millisecond}} {
			t.Run(fmt.Sprint(name, ": ", want), func(t *testing.T) {
				t.Parallel()
				l := dialertest.Link(t, server.Addr())
				limit.MaxConnections = 1
				p := dialertest.OpenWith(t, server.Tenant(t), limit, dialerFor(t, l.Addr()))
				p.Do("SELECT 1")
				ctx := context.Background()
				if limit.MaxHoldTime == 0 {
					ctx = within(t, 300*time.Millisecond)
				}
				require.ErrorIs(t, stall(ctx, p, func() { l.Forget(); l.Silence(true) }), want)
				dialertest.Eventually(t, "the slot is back", func() bool { return p.Stats().Open == 0 })
			})
		}
	}
}

func TestFaultSlotWaitsForTheServerToRollBack(t *testing.T) {
	server, p := open(t, "", 1)
	p.Do("CREATE TABLE t (n int PRIMARY KEY, m int, KEY (m))", "INSERT INTO t VALUES (0, 0)")
	err := p.Try(within(t, 700*time.Millisecond), "INSERT INTO t SELECT seq + 1, seq FROM "+numbers(8))
	require.ErrorIs(t, err, context.DeadlineExceeded)
	assert.Equal(t, "1", p.Text("SELECT count(*) FROM information_schema.PROCESSLIST WHERE DB = DATABASE()"))
	assert.Zero(t, server.Sessions(t, p.Auth.User, "INSERT%"))
}

func TestFaultLimitOfAnAccountIsItsOwn(t *testing.T) {
	server, p := open(t, "", 20)
	limited := server.Tenant(t)
	admin(t, server, "ALTER USER ?@'%' WITH MAX_USER_CONNECTIONS 1", limited.Auth.User)
	openAt(t, server.DSN(), limited, 1).Do("SELECT 1") // as another process
	dialertest.RefusalIsItsOwn(t, p, p.As(limited))
}

func TestFaultReadOnlySessionIsLeftBehind(t *testing.T) {
	_, p := open(t, "", 1)
	p.Do("CREATE TABLE t (n int)", "SET TRANSACTION READ ONLY", "INSERT INTO t VALUES (1)")
}

func TestFaultDialThatLandsOnADemotedServer(t *testing.T) {
	old, next := testdb.Own(t, testdb.StartMySQL, "read-only"), shared.Get(t)
	d := next.Tenant(t)
	require.NoError(t, old.Create(d))
	address := dialertest.Link(t, old.Addr())
	p := dialertest.Open(t, d, 1, dialerFor(t, address.Addr()))
	for range 50 {
		assert.Equal(t, 1290, number(p.Try(t.Context(), "CREATE TABLE t (n int)")))
	}
	address.Move(next.Addr())
	dialertest.Eventually(t, "writes resume", func() bool { return p.Try(t.Context(), "CREATE TABLE t (n int)") == nil })
	assert.LessOrEqual(t, p.Stats().Dials, int64(3))

	p = openAt(t, old.DSN()+"?rejectReadOnly=true", d, 1)
	assert.Equal(t, "1", p.Text("SELECT @@read_only + 0"), "rejectReadOnly does not stop a dial")
}

func TestFaultNATForgetsIdleConnections(t *testing.T) {
	server := shared.Get(t)
	nat := dialertest.Link(t, server.Addr())
	dialertest.ForgottenByANAT(t, nat, func(cfg cp.Config) dialertest.Tenant {
		return dialertest.OpenWith(t, server.Tenant(t), cfg, dialerFor(t, nat.Addr()))
	})
}

func TestFaultKilledBeforeFirstUse(t *testing.T) {
	server, p := open(t, "", 3)
	dialertest.KilledBeforeFirstUse(t, p, func() {
		server.Kill(t, p.Auth.User)
		dialertest.Eventually(t, "they die", func() bool { return server.Sessions(t, p.Auth.User, "%") == 0 })
	})
}

// The server resets the link at the first packet that it gets for a dead session, so the second cannot be written.
func TestFaultCloseAfterTheServerEndedTheSession(t *testing.T) {
	for statements := range 3 {
		server, p := open(t, "", 1)
		p.Do("SELECT 1")
		for i := range statements {
			p.Text(fmt.Sprint("SELECT ? + ", i), 1)
		}
		server.Kill(t, p.Auth.User)
		dialertest.Eventually(t, "it dies", func() bool { return server.Sessions(t, p.Auth.User, "%") == 0 })
		assert.NoError(t, p.Close(), "with %d cached statements", statements)
	}
}

func run(statement string) mysql.Hook {
	return func(_ context.Context, _ cp.Details, exec func(string, ...any) error) error { return exec(statement) }
}

func TestFaultResetFreesLocksOnReturn(t *testing.T) {
	server, p := open(t, "", 1, mysql.WithSessionReset(run("DO RELEASE_ALL_LOCKS()")))
	assert.Equal(t, "1", p.Text("SELECT GET_LOCK('job', 0)"))
	assert.Equal(t, "1", openAt(t, server.DSN(), p.Details, 1).Text("SELECT GET_LOCK('job', 5)"))
}

func TestFaultResetFollowsEachBorrower(t *testing.T) {
	server := shared.Get(t)
	dialertest.ResetFollowsEachBorrower(t, server.Tenant(t), func(gate func(context.Context) (string, error)) cp.Dialer {
		return dialerFor(t, server.Addr(), mysql.WithSessionReset(run("SET @caller = NULL")),
			mysql.WithAfterConnect(func(ctx context.Context, _ cp.Details, exec func(string, ...any) error) error {
				name, err := gate(ctx)
				return errors.Join(err, exec("SET @caller = ?", name))
			}))
	}, "SELECT @caller")
}

func TestFaultPastedDSNs(t *testing.T) {
	server := shared.Get(t)
	d := server.Tenant(t)
	dsn := server.DSN() + "?parseTime=true"
	for _, pasted := range []string{`"` + dsn + `"`, " " + dsn, dsn + "\r\n", "'someone:hunter2@" + dsn + "'"} {
		openAt(t, pasted, d, 1).Do("SELECT 1")
	}
	for _, pasted := range []string{
		"postgres://someone:hunter2@" + server.Addr() + "/db", "jdbc:mysql://" + server.Addr() + "/db?password=hunter2",
		"DSN=" + dsn, server.DSN() + "?password=hunter2",
	} {
		_, err := mysql.NewDialer(pasted)
		require.ErrorContains(t, err, "malformed connection string: ", pasted)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestBeforeConnectCannotChangeTheLogin(t *testing.T) {
	other := shared.Get(t).Tenant(t)
	var dials atomic.Int32
	_, p := open(t, "", 1, mysql.WithBeforeConnect(func(_ context.Context, _ cp.Details, c *driver.Config) error {
		become := func(_ context.Context, c *driver.Config) error {
			c.User, c.Passwd, c.DBName = other.Auth.User, other.Auth.Password, other.Database
			return nil
		}
		c.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
			dials.Add(1)
			return new(net.Dialer).DialContext(ctx, network, addr)
		}
		return errors.Join(become(t.Context(), c), c.Apply(driver.BeforeConnect(become)))
	}))
	assert.Equal(t, p.Auth.User+"@%|"+p.Database, p.Text("SELECT CONCAT(CURRENT_USER(), '|', DATABASE())"))
	assert.EqualValues(t, 1, dials.Load())
}

func TestFaultConstraintsComeBackOn(t *testing.T) {
	for _, on := range []string{"SET FOREIGN_KEY_CHECKS=1, UNIQUE_CHECKS=1", "/*!40014 SET FOREIGN_KEY_CHECKS=1 */", "CALL checks_on()"} {
		_, p := open(t, "", 1)
		p.Do("CREATE PROCEDURE checks_on() SET foreign_key_checks = 1")
		dialertest.ConstraintsComeBackOn(t, p, "SET FOREIGN_KEY_CHECKS=0", on)
	}
}

func TestFaultTablesAreUnlockedAfterARollback(t *testing.T) {
	_, p := open(t, "", 1)
	p.Do("CREATE TABLE locked (n int)", "CREATE TABLE other (n int)")
	tx, err := p.Begin(t.Context(), p.Auth, p.Database, nil)
	require.NoError(t, err)
	must(t, tx, "LOCK TABLES locked WRITE")
	require.NoError(t, tx.Rollback())
	assert.Equal(t, "0", p.Text("SELECT count(*) FROM other"))
}

func TestFaultServerSaysWhetherAStatementWrote(t *testing.T) {
	server, p := open(t, "?autocommit=0", 1)
	p.Do("CREATE TABLE t (n int)")
	assert.Equal(t, "0", p.Text("WITH all_rows AS (SELECT n FROM t) SELECT count(*) FROM all_rows"))
	admin(t, server, "CREATE FUNCTION "+p.Database+".writes() RETURNS int DETERMINISTIC BEGIN INSERT INTO t VALUES (1); RETURN 1; END")
	require.ErrorContains(t, p.Try(t.Context(), "SELECT writes()"), "use Begin")
}

func TestFaultLockIsFreedWhenItsUnlockComesTooLate(t *testing.T) {
	_, p := open(t, "", 1)
	conn := p.Hold()
	must(t, conn, "SELECT GET_LOCK(DATABASE(), 0)")
	_, err := conn.ExecContext(dialertest.Within(t, 0), "SELECT RELEASE_LOCK(DATABASE())")
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.NoError(t, conn.Close())
	dialertest.Eventually(t, "it is free", func() bool { return p.Text("SELECT IS_FREE_LOCK(DATABASE())") == "1" })
}

func TestWaitForServerOutlastsARestart(t *testing.T) {
	server := testdb.Own(t, testdb.StartMySQL)
	dialer, err := mysql.NewDialer(server.DSN())
	require.NoError(t, err)
	dialertest.SurvivesARestart(t, server.Tenant(t), dialer, server.RestartAround)
}

func TestFaultAKillIsNotSentToAnotherServerAtTheSameAddress(t *testing.T) {
	second, first := shared.Get(t), testdb.Own(t, testdb.StartMySQL)
	d := second.Tenant(t)
	require.NoError(t, first.Create(d))
	const id = "SELECT CONNECTION_ID()"
	address, bystander := dialertest.Link(t, first.Addr()), openAt(t, second.DSN(), d, 1)
	p := openAt(t, "tcp("+address.Addr()+")/", d, 1)
	for { // until both have the same id
		ours, _ := strconv.Atoi(p.Text(id))
		theirs, _ := strconv.Atoi(bystander.Text(id))
		if ours == theirs {
			break
		}
		map[bool]dialertest.Tenant{true: p, false: bystander}[ours < theirs].Redial()
	}
	held := bystander.Hold()
	address.Move(second.Addr())
	require.Error(t, p.Try(dialertest.Within(t, 100*time.Millisecond), "DO SLEEP(1)"))
	require.NoError(t, p.Close())
	dialertest.Must(t, held, "SELECT 1")
}
