package mysql_test

// Each test here has an input for which a session could give a wrong value and no error.

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
	"time"

	driver "github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/mysql"
)

// A switched session must be what a dial would give at that moment, whatever has changed on the server.
func TestDrawnChangesOnTheServerReachASwitchedSession(t *testing.T) {
	t.Parallel()
	server := testdb.Own(t, testdb.StartMySQL)
	tenants := neighbours(t, server, "a", "b")
	user := "'" + tenants[0].Auth.User + "'@'%'"
	admin(t, server, "CREATE ROLE reader")
	admin(t, server, "GRANT reader TO "+user)
	defaults := [][]string{
		{"autocommit = 0", "autocommit = 1"}, {"completion_type = CHAIN", "completion_type = NO_CHAIN"}, {"time_zone = '+03:00'", "time_zone = SYSTEM"},
		{"init_connect = 'SET @greeted = 1'", "init_connect = ''"}, {"sql_mode = 'NO_BACKSLASH_ESCAPES'", "sql_mode = DEFAULT"},
	}
	account := []string{"SET DEFAULT ROLE reader TO " + user, "SET DEFAULT ROLE NONE TO " + user}
	if server.MariaDB {
		defaults = append(defaults, []string{"max_statement_time = 50", "max_statement_time = 0"})
		account = []string{"SET DEFAULT ROLE reader FOR " + user, "ALTER USER " + user + " WITH MAX_STATEMENT_TIME 7", "SET DEFAULT ROLE NONE FOR " + user}
	}
	look := func(p dialertest.Tenant) string {
		_, writeErr := p.Exec(t.Context(), p.Auth, p.Database, "INSERT INTO t (owner) VALUES (?)", `\'`)
		return fmt.Sprint(writeErr, p.Text(`SELECT CONCAT_WS(' ', @@autocommit, @@completion_type, @@time_zone, @greeted, CURRENT_ROLE() /*M! , @@max_statement_time */)`))
	}
	switched, dialed := openAt(t, server.DSN(), tenants[0], 1, mysql.WithSharedSessions()), openAt(t, server.DSN(), tenants[0], 1)
	random := rand.New(rand.NewPCG(1, 2))
	for step := range 60 {
		var change string
		if step%20 == 19 && step/20 < len(account) {
			change = account[step/20]
			admin(t, server, "SET GLOBAL init_connect = ''")
			look(switched.As(tenants[step%2]))
			look(switched.As(tenants[(step+1)%2]))
			admin(t, server, change)
			time.Sleep(1100 * time.Millisecond) // for which an account is trusted
		} else {
			choices := defaults[random.IntN(len(defaults))]
			change = "SET GLOBAL " + choices[min(random.IntN(3), 1)]
			admin(t, server, change)
		}
		require.Equal(t, look(dialed.As(tenants[step%2])), look(switched.As(tenants[step%2])), "step %d: %s", step, change)
	}
	assert.Greater(t, switched.Stats().Switches, switched.Stats().Dials/2)
}

func TestAnAccountsTimeLimitOutlastsASwitch(t *testing.T) {
	server := shared.Get(t)
	if !server.MariaDB {
		t.Skip("only MariaDB has it")
	}
	tenants := neighbours(t, server, "a", "b")
	admin(t, server, "ALTER USER ?@'%' WITH MAX_STATEMENT_TIME 7", tenants[0].Auth.User)
	p := openAt(t, server.DSN(), tenants[0], 1, mysql.WithSharedSessions())
	for _, d := range tenants {
		assert.Equal(t, "7", p.As(d).Text("SELECT CAST(@@max_statement_time AS SIGNED)"))
	}
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestALaterDefaultRoleLetsANewTenantIn(t *testing.T) {
	t.Parallel()
	server := shared.Get(t)
	old, added := neighbours(t, server, "a")[0], neighbours(t, server, "b")[0]
	p, role := openAt(t, server.DSN(), old, 1, mysql.WithSharedSessions()), old.Auth.User+"role"
	p.Do("SELECT 1")
	admin(t, server, "CREATE ROLE "+role)
	admin(t, server, "GRANT SELECT ON "+added.Database+".* TO "+role)
	admin(t, server, "GRANT "+role+" TO ?@'%'", old.Auth.User)
	admin(t, server, "SET DEFAULT ROLE "+role+map[bool]string{true: " FOR ", false: " TO "}[server.MariaDB]+"?@'%'", old.Auth.User)
	added.Auth = old.Auth
	dialertest.Eventually(t, "it is served", func() bool { return p.As(added).Try(t.Context(), whose, 1) == nil })
}

func TestAnyDifferenceInTheConfigMeansADial(t *testing.T) {
	server := shared.Get(t)
	tenants := neighbours(t, server, "a", "b")
	dialFor := func(cp.Details) func(context.Context, string, string) (net.Conn, error) {
		dialer := new(net.Dialer)
		return func(ctx context.Context, network, address string) (net.Conn, error) {
			return dialer.DialContext(ctx, network, address)
		}
	}
	oneDial := dialFor(cp.Details{})
	for name, c := range map[string]struct {
		dials  int64
		adjust func(cp.Details, *driver.Config)
	}{
		"zones with no name": {2, func(d cp.Details, c *driver.Config) {
			c.Loc = time.FixedZone("", map[cp.Details]int{tenants[1]: 14 * 3600}[d])
		}},
		"dial functions": {2, func(d cp.Details, c *driver.Config) { c.DialFunc = dialFor(d) }},
		"no difference":  {1, func(_ cp.Details, c *driver.Config) { c.Loc, c.DialFunc = time.FixedZone("", 3600), oneDial }},
	} {
		p := openAt(t, server.DSN()+"?tls=skip-verify", tenants[0], 1, mysql.WithSharedSessions(),
			mysql.WithBeforeConnect(func(_ context.Context, d cp.Details, config *driver.Config) error {
				c.adjust(d, config)
				return nil
			}))
		for _, d := range []cp.Details{tenants[0], tenants[1], tenants[1], tenants[1]} {
			p.As(d).Do("SELECT 1")
		}
		assert.Equal(t, c.dials, p.Stats().Dials, name)
	}
}

func TestASwitchDropsTheLastTenantsProfiles(t *testing.T) {
	server := shared.Get(t)
	tenants := neighbours(t, server, "a", "b")
	p := openAt(t, server.DSN(), tenants[0], 1, mysql.WithSharedSessions())
	p.Do("SET profiling = 1", "SELECT 'secret'", "SET profiling = 0")
	require.ErrorIs(t, p.QueryRow(t.Context(), p.Auth, tenants[1].Database, "SHOW PROFILES").Scan(), sql.ErrNoRows)
	assert.Equal(t, "0 15", p.As(tenants[1]).Text("SELECT CONCAT(@@profiling + 0, ' ', @@profiling_history_size)"))
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestOneTenantOfAFarServerMoves(t *testing.T) {
	server := shared.Get(t)
	tenants, far := neighbours(t, server, "near", "a", "b"), dialertest.Link(t, server.Addr())
	route := mysql.Route{DSN: "tcp(" + far.Addr() + ")/"}
	routes := map[cp.Details]mysql.Route{tenants[1]: route, tenants[2]: route}
	p := openAt(t, server.DSN(), tenants[0], 4, mysql.WithSharedSessions(),
		mysql.WithRoute(func(_ context.Context, d cp.Details) (mysql.Route, error) { return routes[d], nil }))
	for _, i := range []int{0, 1, 0, 2, 1} {
		p.As(tenants[i]).Do("SELECT 1")
	}
	resume, err := p.Pause(t.Context(), tenants[1].Database)
	require.NoError(t, err)
	delete(routes, tenants[1])
	resume()
	for _, i := range []int{1, 2, 1, 2} {
		require.NoError(t, p.As(tenants[i]).Try(dialertest.Within(t, 5*time.Second), "SELECT 1"))
	}
}

func TestTransactionsThatTheServerEndsAreWhole(t *testing.T) {
	server, p := open(t, "", 1)
	rival := openAt(t, server.DSN(), p.Details, 1)
	rival.Do("CREATE TABLE locks (n int PRIMARY KEY)", "INSERT INTO locks VALUES (1), (2)", "CREATE TABLE ballast (n int)")
	// The server ends the transaction that has written less.
	deadlock := func(ctx context.Context, tx *sql.Tx) error {
		dialertest.Must(t, tx, "SELECT n FROM locks WHERE n = 1 FOR UPDATE")
		other, err := rival.Begin(ctx, p.Auth, p.Database, nil)
		require.NoError(t, err)
		defer other.Rollback() //nolint:errcheck // its work is of no account
		dialertest.Must(t, other, "INSERT INTO ballast SELECT 1 FROM (SELECT 1 FROM information_schema.COLLATIONS LIMIT 50) c")
		dialertest.Must(t, other, "SELECT n FROM locks WHERE n = 2 FOR UPDATE")
		done := make(chan error)
		go func() { done <- dialertest.Failing("SELECT n FROM locks WHERE n = 1 FOR UPDATE")(ctx, other) }()
		defer func() { require.NoError(t, <-done) }()
		return dialertest.Failing("SELECT n FROM locks ORDER BY n FOR UPDATE")(ctx, tx)
	}
	dialertest.TransactionsAreWhole(t, p, true, map[string]dialertest.Fault{"a deadlock": deadlock},
		map[string]dialertest.Fault{"a duplicate": dialertest.Failing("INSERT INTO whole VALUES (0)")})
	_, p = open(t, "", 1)
	dialertest.TransactionsAreWhole(t, p, false, map[string]dialertest.Fault{"the session's end": dialertest.Failing("KILL CONNECTION_ID()")}, nil)
}

func TestAFailedStatementsWarningsCanBeShown(t *testing.T) {
	_, p := open(t, "", 1)
	require.NoError(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(tx *sql.Tx) error {
		_, failure := tx.Exec("SELECT nonsense")
		var code int
		err := tx.QueryRow("SHOW ERRORS").Scan(new(string), &code, new(string))
		assert.Equal(t, number(failure), code)
		return err
	}))
}

func TestACommitWithNoAnswerSaysSo(t *testing.T) {
	server, owner := open(t, "", 1)
	slow := dialertest.Link(t, server.Addr())
	p := openAt(t, "tcp("+slow.Addr()+")/", owner.Details, 1)
	p.Do("SELECT 1")
	err := p.WithTx(dialertest.Within(t, 300*time.Millisecond), p.Auth, p.Database, nil, func(*sql.Tx) error {
		slow.LagOld(time.Second)
		return nil
	})
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.ErrorContains(t, err, "outcome is unknown")
}

func TestACommitBeginsNoFurtherTransaction(t *testing.T) {
	for _, params := range []string{"?completion_type=CHAIN", "?completion_type=2", ""} {
		_, p := open(t, params, 1)
		p.Do("CREATE TABLE t (n int)")
		require.NoError(t, p.WithTx(t.Context(), p.Auth, p.Database, nil, func(tx *sql.Tx) (err error) {
			if params == "" {
				_, err = tx.Exec("SET completion_type = CHAIN")
			}
			return err
		}))
		p.Do("INSERT INTO t VALUES (1)")
		p.Redial()
		assert.Equal(t, "1", p.Text("SELECT count(*) FROM t"), params)
	}
}

func TestACallOfItsOwnCannotMakeItsSessionReadOnly(t *testing.T) {
	_, p := open(t, "", 1)
	dialertest.ReadOnlyIsRefused(t, p, "SET SESSION TRANSACTION READ ONLY")
}

func TestADBFuncRefusesToTurnChecksOff(t *testing.T) {
	_, p := open(t, "", 1)
	db := p.DBFunc(func(context.Context) (cp.Details, error) { return p.Details, nil })
	defer db.Close()
	_, err := db.Exec("SET FOREIGN_KEY_CHECKS=0")
	require.ErrorContains(t, err, "WithDB")
	var checks int
	require.NoError(t, db.QueryRow("SELECT @@foreign_key_checks").Scan(&checks))
	assert.Equal(t, 1, checks)
}

func TestALockedAccountIsARefusedLogin(t *testing.T) {
	server, p := open(t, "", 1)
	admin(t, server, "ALTER USER ?@'%' ACCOUNT LOCK", p.Auth.User)
	require.ErrorIs(t, p.Try(t.Context(), "SELECT 1"), backend.ErrLoginRefused)
}

func TestACachedStatementFollowsASet(t *testing.T) {
	_, p := open(t, "", 1)
	const third = "SELECT CAST(1/3 AS CHAR) FROM DUAL WHERE 1 = ?"
	assert.Equal(t, "0.3333", p.Text(third, 1))
	p.Do("SET div_precision_increment = 6")
	assert.Equal(t, "0.333333", p.Text(third, 1))
}
