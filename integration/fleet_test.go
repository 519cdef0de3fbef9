package integration

import (
	"bufio"
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/mysql"
	"github.com/connectionpool/connectionpool/postgres"
)

// With replicaEnv set, the test binary is one process of a fleet.
const replicaEnv = "CONNECTIONPOOL_TEST_REPLICA"

const replicas, replicaCap = 3, 8

// A job is what a replica connects to: one of Postgres and MySQL.
type job struct {
	Postgres, MySQL string
	Tenants         []cp.Details
}

// replicaMain prints a line once every caller has been served by every tenant. It
// goes on until its input ends, so that the others face it all the while.
func replicaMain(encoded string) int {
	if err := runReplica(encoded); err != nil {
		fmt.Fprintln(os.Stderr, "replica:", err)
		return 1
	}
	return 0
}

func runReplica(encoded string) (err error) {
	var j job
	if err := json.Unmarshal([]byte(encoded), &j); err != nil {
		return err
	}
	var dialer cp.Dialer
	query := "SELECT current_database() FROM pg_sleep($1)"
	if j.MySQL == "" {
		dialer, err = postgres.NewDialer(j.Postgres)
	} else {
		query = "SELECT DATABASE() WHERE SLEEP(?) = 0"
		dialer, err = mysql.NewDialer(j.MySQL)
	}
	if err != nil {
		return err
	}
	pool, err := cp.New(dialer, cp.Config{MaxConnections: replicaCap, IdleTimeout: time.Second, AcquireTimeout: 3 * time.Minute})
	if err != nil {
		return err
	}
	defer pool.Close()

	ctx, stop := context.WithCancelCause(context.Background())
	defer stop(nil)
	var progress sync.WaitGroup
	for caller := range 12 {
		progress.Add(1)
		go func() {
			for i := 1; ctx.Err() == nil; i++ {
				if err := askDatabase(ctx, pool, j.Tenants[(caller+i)%len(j.Tenants)], query); err != nil {
					stop(err)
				} else if i == len(j.Tenants) {
					progress.Done()
				}
			}
		}()
	}
	go func() {
		progress.Wait()
		fmt.Println("served")
		_, _ = io.Copy(io.Discard, os.Stdin)
		stop(nil)
	}()
	if <-ctx.Done(); context.Cause(ctx) != ctx.Err() { //nolint:errorlint // only stop(nil) makes them the same
		return context.Cause(ctx)
	}
	return nil
}

func askDatabase(ctx context.Context, pool *cp.ConnectionPool, d cp.Details, query string) error {
	return pool.WithTx(ctx, d.Auth, d.Database, nil, func(tx *sql.Tx) error {
		var name string
		if err := tx.QueryRow(query, 0.002).Scan(&name); err != nil || name == d.Database {
			return err
		}
		return fmt.Errorf("asked %s and %s answered", d.Database, name)
	})
}

// runFleet returns when every replica has made progress beside the others, and
// none has seen an error. It calls watch just before it stops them.
func runFleet(t *testing.T, j job, watch func()) {
	encoded, err := json.Marshal(j)
	require.NoError(t, err)
	var outputs []io.Reader
	for range replicas {
		cmd := exec.CommandContext(t.Context(), os.Args[0])
		cmd.Env, cmd.Stderr = append(os.Environ(), replicaEnv+"="+string(encoded)), os.Stderr
		input, err := cmd.StdinPipe()
		require.NoError(t, err)
		output, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		defer func() {
			assert.NoError(t, input.Close())
			assert.NoError(t, cmd.Wait())
		}()
		outputs = append(outputs, output)
	}
	for _, output := range outputs {
		line, _ := bufio.NewReader(output).ReadString('\n')
		assert.Equal(t, "served\n", line)
	}
	watch()
}

func fleetTenants(t *testing.T, create func(cp.Details) error) (tenants []cp.Details) {
	for i := range 3 {
		d := cp.Details{Auth: cp.Auth{User: "fleet", Password: "fleet-secret"}, Database: fmt.Sprint("fleet", i)}
		require.NoError(t, create(d))
		tenants = append(tenants, d)
	}
	return tenants
}

func TestFleetOverrunsPostgreSQL(t *testing.T) {
	server := testdb.Own(t, testdb.StartPostgres, "max_connections=14", "superuser_reserved_connections=1")
	runFleet(t, job{Postgres: server.ConnString(), Tenants: fleetTenants(t, server.Create)}, func() {
		assert.Regexp(t, "too many clients|slots are reserved", server.Log())
	})
}

func TestFleetOverrunsMariaDB(t *testing.T) {
	server := testdb.Own(t, testdb.StartMariaDB, "max-connections=13")
	runFleet(t, job{MySQL: server.DSN(), Tenants: fleetTenants(t, server.Create)}, func() {
		var refused int
		require.NoError(t, server.Admin.QueryRow("SHOW GLOBAL STATUS LIKE 'Connection_errors_max_connections'").Scan(new(string), &refused))
		assert.Positive(t, refused)
	})
}

func TestFleetThroughPgBouncer(t *testing.T) {
	const fleetCap = 6
	server := testdb.Own(t, testdb.StartPostgres)
	tenants := fleetTenants(t, server.Create)
	bouncer, err := server.StartPgBouncer(tenants[0].Auth, fmt.Sprint("max_user_connections=", fleetCap), "default_pool_size=2")
	testdb.Require(t, err)
	defer bouncer.Stop()
	runFleet(t, job{Postgres: bouncer.ConnString() + " default_query_exec_mode=exec", Tenants: tenants}, func() {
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
	conn, err := dialer.Dial(t.Context(), d)
	require.NoError(t, err)
	defer conn.Close()
	_, err = dialer.Dial(t.Context(), d)
	require.ErrorIs(t, err, cp.ErrServerFull)
}
