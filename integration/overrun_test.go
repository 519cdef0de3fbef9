package integration

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

// runReplicas starts three whose caps add up to 24. It returns when each of their
// callers has been served so many times beside the others, and none has seen an
// error. It calls watch just before it stops them.
func runReplicas(t *testing.T, j job, times int64, limit time.Duration, watch func()) {
	j.Cap, j.Callers, j.Sleep, j.AcquireTimeout = 8, 12, 0.002, limit
	for _, r := range []*replica{startReplica(t, j), startReplica(t, j), startReplica(t, j)} {
		defer r.stop()
		await(t, time.Duration(times)*limit, "every caller is served", func() bool { return r.status().Least >= times })
	}
	watch()
}

func TestAFleetServesEveryCallerAndNeverFillsTheServer(t *testing.T) {
	server := testdb.Own(t, testdb.StartPostgres, "max_connections=14", "superuser_reserved_connections=1")
	j := job{Postgres: server.ConnString(), Tenants: fleetTenants(t, server.Create)}
	j.Fleet = fleet.Config{Name: "strict", Budget: 12, ConnString: testdb.PostgresDSN(j.Postgres, j.Tenants[0])}
	runReplicas(t, j, 200, 10*time.Second, func() {
		assert.NotRegexp(t, "too many clients|slots are reserved", server.Log())
	})
}

func TestReplicasOverrunPostgreSQL(t *testing.T) {
	server := testdb.Own(t, testdb.StartPostgres, "max_connections=14", "superuser_reserved_connections=1")
	runReplicas(t, job{Postgres: server.ConnString(), Tenants: fleetTenants(t, server.Create)}, 3, 3*time.Minute, func() {
		assert.Regexp(t, "too many clients|slots are reserved", server.Log())
	})
}

func TestReplicasOverrunMySQL(t *testing.T) {
	server := testdb.Own(t, testdb.StartMySQL, "max-connections=13")
	runReplicas(t, job{MySQL: server.DSN(), Tenants: fleetTenants(t, server.Create)}, 3, 3*time.Minute, func() {
		var refused int
		require.NoError(t, server.Admin.QueryRow("SHOW GLOBAL STATUS LIKE 'Connection_errors_max_connections'").Scan(new(string), &refused))
		assert.Positive(t, refused)
	})
}

func TestReplicasThroughPgBouncer(t *testing.T) {
	const fleetCap = 6
	server := testdb.Own(t, testdb.StartPostgres)
	tenants := fleetTenants(t, server.Create)
	bouncer, err := server.StartPgBouncer(tenants[0].Auth, fmt.Sprint("max_user_connections=", fleetCap), "default_pool_size=2")
	testdb.Require(t, err)
	defer bouncer.Stop()
	runReplicas(t, job{Postgres: bouncer.ConnString() + " default_query_exec_mode=exec", Tenants: tenants}, 3, 3*time.Minute, func() {
		sessions := server.Sessions(t, "fleet", "%")
		assert.Positive(t, sessions)
		assert.LessOrEqual(t, sessions, fleetCap)
	})
}

func TestPgBouncerAtItsClientLimitIsAFullServer(t *testing.T) {
	d := pg.Get(t).Tenant(t)
	bouncer, err := pg.Get(t).StartPgBouncer(d.Auth, "max_client_conn=1")
	testdb.Require(t, err)
	defer bouncer.Stop()
	dialer, err := postgres.NewDialer(bouncer.ConnString())
	require.NoError(t, err)
	var conn driver.Conn
	dialertest.Eventually(t, "the bouncer forgets the probe that found it ready", func() bool {
		conn, err = dialer.Dial(t.Context(), d)
		return !errors.Is(err, cp.ErrServerFull)
	})
	require.NoError(t, err)
	defer conn.Close()
	_, err = dialer.Dial(t.Context(), d)
	require.ErrorIs(t, err, cp.ErrServerFull)
}
