package mysql_test

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"sync"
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

// neighbours returns tenants that have one login, and each a table t with its own name in it.
func neighbours(t *testing.T, server *testdb.MySQL, suffixes ...string) (tenants []cp.Details) {
	first := server.Tenant(t)
	admin(t, server, "GRANT ALL ON `"+first.Database+"%`.* TO ?@'%'", first.Auth.User)
	for _, suffix := range suffixes {
		d := cp.Details{Auth: first.Auth, Database: first.Database + suffix}
		admin(t, server, "CREATE DATABASE `"+d.Database+"`")
		admin(t, server, "CREATE TABLE `"+d.Database+"`.t (id int AUTO_INCREMENT PRIMARY KEY, owner text)")
		admin(t, server, "INSERT INTO `"+d.Database+"`.t (owner) VALUES (?)", suffix)
		tenants = append(tenants, d)
	}
	return tenants
}

const whose = "SELECT owner FROM t WHERE id = ?"

// transcript makes drawn calls that leave every kind of state, and returns what they gave.
func transcript(t *testing.T, server *testdb.MySQL, params string, seed uint64, opts ...mysql.Option) (seen []string, stats cp.Stats) {
	tenants := neighbours(t, server, "a", "b", "é ü")
	user := tenants[0].Auth.User
	usual, other := user+"usual", user+"other"
	for _, role := range []string{usual, other} {
		admin(t, server, "CREATE ROLE "+role)
		admin(t, server, "GRANT "+role+" TO ?@'%'", user)
	}
	if seed%2 == 0 {
		admin(t, server, "SET DEFAULT ROLE "+usual+map[bool]string{true: " FOR ", false: " TO "}[server.MariaDB]+"?@'%'", user)
	}
	leaves := []string{
		"SET @left = 'over'", "SET ROLE " + other, "SET ROLE NONE", "DO GET_LOCK(CONNECTION_ID(), 0)", "CREATE TEMPORARY TABLE t AS SELECT 1 AS id, 'temporary' AS owner",
		"PREPARE mine FROM 'SELECT owner FROM t'", "SET NAMES latin1", "SET time_zone = '+03:00', sql_select_limit = 1, foreign_key_checks = 0",
		"SET sql_mode = 'NO_BACKSLASH_ESCAPES,ANSI_QUOTES'", "SET sql_mode = ''", "SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE", "SET timestamp = 86400",
		"INSERT INTO t (owner) VALUES ('more')", "HANDLER t OPEN", "SET insert_id = 500", "SET character_set_results = NULL", "DO 1/0", "SET profiling = 1",
	}
	looks := []string{
		"SELECT CONCAT_WS(' ', @left, @hook, CURRENT_ROLE(), IS_USED_LOCK(CONNECTION_ID()) IS NULL, LAST_INSERT_ID(), YEAR(NOW()) > 1970, DATABASE())",
		"SELECT CONCAT_WS(' ', @@time_zone, @@sql_mode, @@sql_select_limit, @@foreign_key_checks, @@autocommit, @@profiling, @@lock_wait_timeout)",
		"SELECT CONCAT_WS(' ', @@character_set_client, @@character_set_results, @@collation_connection, @@collation_database)",
		"SELECT /*M! @@tx_isolation */ /*!50720 @@transaction_isolation */", "EXECUTE mine", "SELECT MAX(id) FROM t", "HANDLER t CLOSE",
	}
	p, r := openAt(t, server.DSN()+params, tenants[0], 1, opts...), rand.New(rand.NewPCG(seed, 0))
	defer p.Close()
	anonymous := strings.NewReplacer(user, "", strings.TrimSuffix(tenants[0].Database, "a"), "")
	for range 200 {
		if r.IntN(4) == 0 {
			if next := p.As(tenants[r.IntN(len(tenants))]); next.Details != p.Details {
				dialertest.Eventually(t, "it is idle", func() bool { return p.Stats().Checking == 0 })
				p = next
			}
		}
		var got sql.NullString
		var err error
		switch r.IntN(6) {
		case 0, 1:
			err = p.Try(t.Context(), leaves[r.IntN(len(leaves))])
		case 2:
			err = p.QueryRow(t.Context(), p.Auth, p.Database, "SELECT CONCAT(owner, ?) FROM t WHERE id = ?", `\' "`, 1).Scan(&got)
		default:
			err = p.QueryRow(t.Context(), p.Auth, p.Database, looks[r.IntN(len(looks))]).Scan(&got)
		}
		seen = append(seen, anonymous.Replace(fmt.Sprint(got.String, " ", number(err), " ", err == nil)))
	}
	return seen, p.Stats()
}

func TestRandomCallsOnSharedSessionsRunAsOnNewConnections(t *testing.T) {
	hook := mysql.WithAfterConnect(func(_ context.Context, d cp.Details, exec func(string, ...any) error) error {
		return exec("SET @hook = ?, lock_wait_timeout = 77", d.Database)
	})
	server := shared.Get(t)
	for i, params := range []string{
		"", "?tls=skip-verify", "?interpolateParams=true", "?interpolateParams=true&sql_mode=NO_BACKSLASH_ESCAPES&tls=skip-verify",
		"?charset=latin1&time_zone=%27-01:00%27", "?collation=utf8mb4_bin&readTimeout=5s&sql_mode=CONCAT(@@sql_mode,%27,ANSI_QUOTES%27)", "?multiStatements=true",
	} {
		for j, opts := range [][]mysql.Option{nil, {hook}} {
			seed := uint64(3*i + j)
			want, dialed := transcript(t, server, params, seed, opts...)
			got, switched := transcript(t, server, params, seed, append(opts, mysql.WithSharedSessions())...)
			require.Equal(t, want, got, params)
			// This is also what notices a version of the driver that turns switching off.
			assert.Equal(t, []int64{1, dialed.Dials - 1}, []int64{switched.Dials, switched.Switches}, params)
		}
	}
}

func TestAFaultyTenantCostsNoSession(t *testing.T) {
	server := shared.Get(t)
	tenants := neighbours(t, server, "a", "b", "c")
	errHook := errors.New("not for you")
	a := openAt(t, server.DSN(), tenants[0], 1, mysql.WithSharedSessions(),
		mysql.WithRoute(func(_ context.Context, d cp.Details) (mysql.Route, error) {
			return mysql.Route{}, map[cp.Details]error{tenants[1]: errHook}[d]
		}),
		mysql.WithAfterConnect(func(_ context.Context, d cp.Details, _ func(string, ...any) error) error {
			return map[cp.Details]error{tenants[2]: errHook}[d]
		}))
	a.Do("SELECT 1")
	for name, want := range map[string]error{a.Database + "missing": cp.ErrUnknownTenant, tenants[1].Database: errHook, tenants[2].Database: errHook} {
		require.ErrorIs(t, a.As(cp.Details{Auth: a.Auth, Database: name}).Try(t.Context(), whose, 1), want)
		assert.Equal(t, "a", a.Text(whose, 1))
	}
	assert.Equal(t, 1044, number(a.As(cp.Details{Auth: a.Auth, Database: "mysql"}).Try(t.Context(), "SELECT 1")))
	assert.Equal(t, "a", a.Text(whose, 1))
	assert.EqualValues(t, 1, a.Stats().Dials)
}

func TestATenantWithAnotherRouteOrLoginGetsADial(t *testing.T) {
	server := shared.Get(t)
	tenants, stranger := neighbours(t, server, "a", "b", "far", "zoned"), neighbours(t, server, "own")[0]
	far, alias, own := dialertest.Link(t, server.Addr()), cp.Details{Auth: tenants[0].Auth, Database: "alias"}, cp.Details{Auth: tenants[0].Auth, Database: stranger.Database}
	p := openAt(t, server.DSN(), tenants[0], 8, mysql.WithSharedSessions(),
		mysql.WithRoute(func(_ context.Context, d cp.Details) (mysql.Route, error) {
			return map[cp.Details]mysql.Route{tenants[2]: {DSN: "tcp(" + far.Addr() + ")/"}, alias: {Database: tenants[1].Database}}[d], nil
		}),
		mysql.WithCredentials(func(_ context.Context, d cp.Details) (cp.Auth, error) {
			return cmp.Or(map[cp.Details]cp.Auth{own: stranger.Auth}[d], d.Auth), nil
		}),
		mysql.WithBeforeConnect(func(_ context.Context, d cp.Details, c *driver.Config) error {
			if d == tenants[3] {
				c.Params = map[string]string{"time_zone": "'+05:00'"}
			}
			return nil
		}))
	sessions := make(map[string]string)
	for range 5 {
		for i, d := range append(tenants, alias, own) {
			owner := []string{"a", "b", "far", "zoned", "b", "own"}[i]
			require.Equal(t, owner, p.As(d).Text(whose, 1))
			sessions[owner] = p.As(d).Text("SELECT CONCAT(CONNECTION_ID(), ' ', @@time_zone)")
		}
	}
	assert.Equal(t, sessions["a"], sessions["b"])
	assert.Contains(t, sessions["zoned"], "+05:00")
	assert.EqualValues(t, 4, p.Stats().Dials, "one for each kind, and none is closed")
	assert.Zero(t, p.Stats().SwitchErrors)
}

// noResets turns each reset into a ping, as a proxy might that answers by itself.
type noResets struct{ net.Conn }

func (c noResets) Write(p []byte) (int, error) {
	if strings.HasPrefix(string(p), "\x01\x00\x00\x00\x1f") {
		p = append([]byte("\x01\x00\x00\x00\x0e"), p[5:]...)
	}
	return c.Conn.Write(p)
}

func TestWhereASessionCannotBeResetEachMoveIsADial(t *testing.T) {
	server, initializing := shared.Get(t), testdb.Own(t, testdb.StartMySQL, "init-connect=SET @greeted = 1")
	proxy := mysql.WithBeforeConnect(func(_ context.Context, _ cp.Details, c *driver.Config) error {
		c.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, addr)
			return noResets{conn}, err
		}
		return nil
	})
	for cause, c := range map[string]struct {
		server *testdb.MySQL
		params string
		opts   []mysql.Option
	}{"compressed": {server, "?compress=true", nil}, "init_connect": {initializing, "", nil}, "a proxy": {server, "", []mysql.Option{proxy}}} {
		tenants := neighbours(t, c.server, "a", "b")
		dialer, err := mysql.NewDialer(c.server.DSN()+c.params, append(c.opts, mysql.WithSharedSessions())...)
		require.NoError(t, err)
		var log dialertest.Log
		p := dialertest.OpenWith(t, tenants[0], cp.Config{MaxConnections: 1, Logger: log.Logger()}, dialer)
		for i := range 4 {
			assert.Equal(t, []string{"a", "b"}[i%2], p.As(tenants[i%2]).Text("SELECT CONCAT_WS('', owner, @left, @connectionpool_probe) FROM t"), cause)
			p.As(tenants[i%2]).Do("SET @left = 'over'")
		}
		assert.Equal(t, []int64{4, 0}, []int64{p.Stats().Dials, p.Stats().Switches}, cause)
		require.NoError(t, p.Close())
		assert.Equal(t, 1, strings.Count(log.String(), cause), log.String())
	}
}

func TestAKillReachesNoOtherTenant(t *testing.T) {
	server := shared.Get(t)
	tenants := neighbours(t, server, "a", "b", "c")
	p := openAt(t, server.DSN(), tenants[0], 2, mysql.WithSharedSessions())
	var callers sync.WaitGroup
	for i, d := range tenants {
		callers.Go(func() {
			for n := range 60 {
				if i == 0 {
					_ = p.Try(dialertest.Within(t, time.Duration(1+n%8)*time.Millisecond), "DO SLEEP(0.004)")
					continue
				}
				var owner string
				assert.NoError(t, p.QueryRow(t.Context(), d.Auth, d.Database, whose+" AND SLEEP(0.002) = 0", 1).Scan(&owner))
				assert.True(t, strings.HasSuffix(d.Database, owner))
			}
		})
	}
	callers.Wait()
	assert.Positive(t, p.Stats().Switches)
}

func TestAKillUsesThePresentTenantsLogin(t *testing.T) {
	server := shared.Get(t)
	tenants := neighbours(t, server, "a", "b")
	var last atomic.Value
	p := openAt(t, server.DSN(), tenants[0], 1, mysql.WithSharedSessions(), mysql.WithCredentials(func(_ context.Context, d cp.Details) (cp.Auth, error) {
		last.Store(d.Database)
		return d.Auth, nil
	}))
	p.Do("SELECT 1")
	require.Error(t, p.As(tenants[1]).Try(dialertest.Within(t, 200*time.Millisecond), "DO SLEEP(10)"))
	require.NoError(t, p.Close())
	assert.Equal(t, tenants[1].Database, last.Load())
}

func TestArgumentsAreEscapedForThePresentTenantsMode(t *testing.T) {
	server := shared.Get(t)
	tenants := neighbours(t, server, "a", "b")
	p := openAt(t, server.DSN()+"?interpolateParams=true", tenants[0], 1, mysql.WithSharedSessions())
	p.Do("SET sql_mode = 'NO_BACKSLASH_ESCAPES'", "SELECT 1")
	assert.Equal(t, `a\nb`, p.As(tenants[1]).Text("SELECT ?", `a\nb`))
	assert.EqualValues(t, 1, p.Stats().Switches)
}
