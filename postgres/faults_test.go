package postgres_test

// Kinds of fault that need a real server. Those about timeouts are in cancel_test.go.

import (
	"context"
	"database/sql"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

var must, within = dialertest.Must, dialertest.Within

func dialerFor(t *testing.T, connString string, opts ...postgres.Option) *postgres.Dialer {
	t.Helper()
	dialer, err := postgres.NewDialer(connString, opts...)
	require.NoError(t, err)
	return dialer
}

func TestFaultStatementIsPreparedWithTodaysTypes(t *testing.T) {
	const insert = "INSERT INTO t VALUES ($1)"
	moment := time.Date(2024, 1, 2, 15, 4, 5, 0, time.UTC)
	for _, again := range []string{"prepared", "as a query"} {
		_, p := open(t, 1)
		db := p.View()
		prepared := func() {
			stmt, err := db.Prepare(insert)
			require.NoError(t, err)
			defer stmt.Close()
			_, err = stmt.Exec(moment)
			require.NoError(t, err)
		}
		p.Do("CREATE TABLE t (at date)")
		prepared()
		p.Do("DELETE FROM t", "ALTER TABLE t ALTER at TYPE timestamptz")
		if again == "prepared" {
			prepared()
		} else {
			must(t, db, insert, moment)
		}
		assert.Equal(t, "15:04:05", p.Text("SELECT (at AT TIME ZONE 'UTC')::time::text FROM t"), again)
	}
}

func TestFaultClosedStatementDoesNotBreakTheSameQuery(t *testing.T) {
	_, p := open(t, 1)
	p.Do("CREATE TABLE t AS SELECT 1 a")
	stmt, err := p.View().Prepare("SELECT * FROM t")
	require.NoError(t, err)
	require.NoError(t, stmt.Close())
	p.Do("ALTER TABLE t ADD b int")
	require.NoError(t, p.QueryRow(t.Context(), p.Auth, p.Database, "SELECT * FROM t").Scan(new(int), new(any)))
}

func TestFaultMigrationCostsOneErrorHoweverManyStatements(t *testing.T) {
	pg, p := open(t, 1, postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error {
		_, err := conn.Prepare(ctx, "named", "SELECT 'kept'")
		return err
	}))
	p.Do("CREATE TABLE t AS SELECT 1 a")
	failures := func() (n int) {
		for i := range 10 {
			if rows, err := p.Query(t.Context(), p.Auth, p.Database, fmt.Sprint("SELECT * FROM t WHERE a <> ", i)); err != nil {
				n++
			} else {
				require.NoError(t, rows.Close())
			}
		}
		return n
	}
	require.Zero(t, failures())
	openAt(t, pg.ConnString(), p.Details, 1).Do("ALTER TABLE t ADD b int")
	assert.Equal(t, 1, failures())
	assert.Equal(t, "kept", p.Text("named"))
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestFaultBareBeginThroughQuery(t *testing.T) {
	pg, p := open(t, 1)
	require.ErrorContains(t, p.QueryRow(t.Context(), p.Auth, p.Database, "BEGIN").Scan(), "use Begin, or WithDB")
	assert.Zero(t, p.Stats().Closed, "it was not even sent")
	assert.Equal(t, 1, pg.Sessions(t, p.Auth.User, "%"))
}

func TestFaultGuardsFollowTheView(t *testing.T) {
	pg, p := open(t, 1)
	_, err := pg.Admin.Exec("GRANT SET ON PARAMETER session_replication_role TO " + p.Auth.User)
	require.NoError(t, err)
	dialertest.GuardsFollowTheView(t, p, p.As(pg.Tenant(t)), "SET session_replication_role = replica", "RESET session_replication_role")
}

func TestWithDB(t *testing.T) {
	_, p := open(t, 1)
	dialertest.WithDBIsPlain(t, p, "SET my.n = 7", "SHOW my.n")
}

func TestSuspendLetsTheDatabaseBeDropped(t *testing.T) {
	pg, p := open(t, 2)
	require.NoError(t, p.SetMinConnections(t.Context(), p.Auth, p.Database, 2))
	resume, err := p.Suspend(t.Context(), p.Database)
	require.NoError(t, err)
	require.ErrorIs(t, p.Try(t.Context(), "SELECT 1"), cp.ErrSuspended)
	must(t, pg.Admin, "DROP DATABASE "+p.Database)
	require.NoError(t, pg.Create(p.Details))
	resume()
	p.Do("SELECT 1")
}

func TestFaultLimitOfARoleOrDatabaseIsItsOwn(t *testing.T) {
	for _, limit := range []string{"ALTER ROLE %[1]s CONNECTION LIMIT 0", "ALTER DATABASE %[2]s CONNECTION LIMIT 0"} {
		pg, p := open(t, 20)
		limited := pg.Tenant(t)
		must(t, pg.Admin, fmt.Sprintf(limit, limited.Auth.User, limited.Database))
		dialertest.RefusalIsItsOwn(t, p, p.As(limited))
	}
}

// twoServers have the same tenant, with a table t.
func twoServers(t *testing.T) (old, next *testdb.Postgres, d cp.Details) {
	old, next = testdb.Own(t, testdb.StartPostgres), shared.Get(t)
	d = next.Tenant(t)
	require.NoError(t, old.Create(d))
	for _, pg := range []*testdb.Postgres{old, next} {
		openAt(t, pg.ConnString(), d, 1).Do("CREATE TABLE t (n int)")
	}
	return old, next, d
}

func demote(t *testing.T, pg *testdb.Postgres) {
	require.NoError(t, pg.Set("default_transaction_read_only", "on"))
	dialertest.Eventually(t, "it is read-only", func() bool {
		var setting string
		return pg.Admin.QueryRow("SHOW default_transaction_read_only").Scan(&setting) == nil && setting == "on"
	})
}

func TestFaultResetDoesNotTakeADemotedServerForAReplica(t *testing.T) {
	old, next, d := twoServers(t)
	hosts := fmt.Sprintf("host=127.0.0.1,127.0.0.1 port=%d,%d sslmode=disable target_session_attrs=read-write", old.Port, next.Port)
	p := openAt(t, hosts, d, 2, postgres.WithSessionReset())
	p.Warm(2)
	demote(t, old)
	refused := 0
	for range 20 {
		if p.Try(t.Context(), "INSERT INTO t VALUES (1)") != nil {
			refused++
		}
	}
	assert.LessOrEqual(t, refused, 2)
}

func TestFaultDialThatLandsOnADemotedServer(t *testing.T) {
	old, next, d := twoServers(t)
	demote(t, old)
	address := dialertest.Link(t, old.Addr())
	p := openAt(t, testdb.PostgresConnString(address.Port()), d, 1)
	for range 50 {
		assert.Equal(t, "25006", sqlState(p.Try(t.Context(), "INSERT INTO t VALUES (1)")))
	}
	address.Move(next.Addr())
	dialertest.Eventually(t, "writes resume", func() bool { return p.Try(t.Context(), "INSERT INTO t VALUES (1)") == nil })
	assert.LessOrEqual(t, p.Stats().Dials, int64(3))
}

func TestFaultFirstHostIsSilent(t *testing.T) {
	pg := shared.Get(t)
	silent := dialertest.Link(t, pg.Addr())
	silent.Silence(true)
	dialer := dialerFor(t, fmt.Sprintf("host=127.0.0.1,127.0.0.1 port=%d,%d sslmode=disable connect_timeout=10", silent.Port(), pg.Port))
	dialertest.OpenWith(t, pg.Tenant(t), cp.Config{MaxConnections: 1, DialTimeout: 3 * time.Second}, dialer).Do("SELECT 1")
}

func TestFaultNATForgetsIdleConnections(t *testing.T) {
	pg := shared.Get(t)
	nat := dialertest.Link(t, pg.Addr())
	dialertest.ForgottenByANAT(t, nat, func(cfg cp.Config) dialertest.Tenant {
		return dialertest.OpenWith(t, pg.Tenant(t), cfg, dialerFor(t, testdb.PostgresConnString(nat.Port())))
	})
}

func killSessions(t *testing.T, pg *testdb.Postgres, user string) {
	must(t, pg.Admin, "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = $1", user)
}

func TestFaultKilledBeforeFirstUse(t *testing.T) {
	pg, p := open(t, 3)
	dialertest.KilledBeforeFirstUse(t, p, func() { killSessions(t, pg, p.Auth.User) })
}

func TestFaultRefusedCommitKeepsTheSession(t *testing.T) {
	pg, p := open(t, 1)
	p.Do("CREATE TABLE t (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
	plain, err := cp.DriverDialer("pgx", func(d cp.Details) string { return testdb.PostgresDSN(pg.ConnString(), d) })
	require.NoError(t, err)
	for _, p := range []dialertest.Tenant{p, dialertest.Open(t, p.Details, 1, plain)} {
		assert.Equal(t, "23505", sqlState(p.WithTx(t.Context(), p.Auth, p.Database, nil, func(tx *sql.Tx) error {
			must(t, tx, "INSERT INTO t VALUES (1), (1)")
			return nil
		})))
		assert.Equal(t, "0", p.Text("SELECT count(*) FROM t"))
		assert.EqualValues(t, 1, p.Stats().Dials)
	}
}

func TestFaultNotificationKeepsTheSession(t *testing.T) {
	pg, p := open(t, 1)
	p.Do("LISTEN news")
	openAt(t, pg.ConnString(), p.Details, 1).Do("NOTIFY news, 'first'", "NOTIFY news, 'second'", "SELECT pg_sleep(0.05)")
	require.NoError(t, usePgx(t.Context(), p, func(conn *pgx.Conn) error {
		n, err := conn.WaitForNotification(t.Context())
		require.NoError(t, err)
		assert.Equal(t, "first", n.Payload)
		return nil
	}))
	assert.EqualValues(t, 1, p.Stats().Dials)
}

func TestFaultResetFreesLocksOnReturn(t *testing.T) {
	pg, p := open(t, 1, postgres.WithSessionReset())
	other := openAt(t, pg.ConnString(), p.Details, 1)
	p.Do("SELECT pg_advisory_lock(1)")
	require.NoError(t, other.Try(within(t, 5*time.Second), "SELECT pg_advisory_lock(1)"))
}

func TestFaultResetFollowsEachBorrower(t *testing.T) {
	pg := shared.Get(t)
	dialertest.ResetFollowsEachBorrower(t, pg.Tenant(t), func(gate func(context.Context) (string, error)) cp.Dialer {
		return dialerFor(t, pg.ConnString(), postgres.WithSessionReset(),
			postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error {
				name, err := gate(ctx)
				if err == nil {
					_, err = conn.Exec(ctx, "SELECT set_config('app.caller', $1, false)", name)
				}
				return err
			}))
	}, "SHOW app.caller")
}

func TestFaultPastedConnStrings(t *testing.T) {
	pg := shared.Get(t)
	d := pg.Tenant(t)
	url := "postgres://someone:hunter2@" + pg.Addr() + "/db?sslmode=disable"
	for _, pasted := range []string{`"` + url + `"`, "'" + url + "'", " " + url, url + "\r\n", "\uFEFF" + url, ` "` + pg.ConnString() + `"`} {
		openAt(t, pasted, d, 1).Do("SELECT 1")
	}
	for _, pasted := range []string{
		"jdbc:" + url, "DATABASE_URL=" + url, "psql '" + url + "'", `"` + url, "POSTGRES" + url[8:], "postgresql+psycopg2" + url[8:],
		"someone:hunter2@localhost/db?sslmode=disable",
	} {
		_, err := postgres.NewDialer(pasted)
		require.ErrorContains(t, err, "malformed connection string: ", pasted)
		assert.Contains(t, err.Error(), "URL")
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestFaultConstraintsComeBackOn(t *testing.T) {
	scope := postgres.WithScope(func(cp.Details) postgres.Scope { return postgres.Scope{Schemas: []string{"public"}} })
	for _, opts := range [][]postgres.Option{nil, {postgres.WithSessionReset()}, {scope}} {
		pg, p := open(t, 1, opts...)
		must(t, pg.Admin, "GRANT SET ON PARAMETER session_replication_role TO "+p.Auth.User)
		dialertest.ConstraintsComeBackOn(t, p, "SET session_replication_role = replica", "RESET ALL")
	}
}

func TestWaitForServerOutlastsARestart(t *testing.T) {
	pg := testdb.Own(t, testdb.StartPostgres)
	dialer, err := postgres.NewDialer(pg.ConnString())
	require.NoError(t, err)
	dialertest.SurvivesARestart(t, pg.Tenant(t), dialer, pg.RestartAround)
}

func TestWaitForServerOutlastsADatabaseThatTakesNoConnections(t *testing.T) {
	pg := shared.Get(t)
	dialer, err := postgres.NewDialer(pg.ConnString())
	require.NoError(t, err)
	p := dialertest.OpenWith(t, pg.Tenant(t), cp.Config{MaxConnections: 1, WaitForServer: true}, dialer)
	allow := func(allowed bool) {
		_, err := pg.Admin.Exec(fmt.Sprint("ALTER DATABASE ", p.Database, " ALLOW_CONNECTIONS ", allowed))
		require.NoError(t, err)
	}
	allow(false)
	called := make(chan error)
	go func() { called <- p.Try(t.Context(), "SELECT 1") }()
	dialertest.Eventually(t, "its dials fail", func() bool { return p.Stats().DialErrors > 3 })
	allow(true)
	require.NoError(t, <-called)
}
