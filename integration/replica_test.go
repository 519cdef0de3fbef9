package integration

import (
	"bufio"
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/mysql"
	"github.com/connectionpool/connectionpool/postgres"
)

// With replicaEnv set, the test binary is one process of a service.
const replicaEnv = "CONNECTIONPOOL_TEST_REPLICA"

// A job is what a replica does.
type job struct {
	Postgres, MySQL string // one of them
	Tenants         []cp.Details
	Cap, Callers    int
	Sleep           float64 // seconds for each statement
	AcquireTimeout  time.Duration
	Fleet           fleet.Config // unless its name is empty
}

// A status is a replica's answer to each line of its input.
type status struct {
	Cap, Open int
	Least     int64 // how often the least served caller has been
	Failure   string
}

func replicaMain(encoded string) int {
	if err := runReplica(encoded); err != nil {
		fmt.Fprintln(os.Stderr, "replica:", err)
		return 1
	}
	return 0
}

// runReplica works until its input ends.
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
	pool, err := cp.New(dialer, cp.Config{MaxConnections: j.Cap, IdleTimeout: time.Second, AcquireTimeout: j.AcquireTimeout})
	if err != nil {
		return err
	}
	defer pool.Close()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	if j.Fleet.Name != "" {
		member, err := fleet.Join(ctx, pool, j.Fleet)
		if err != nil {
			return err
		}
		defer member.Close()
	}

	var failure atomic.Pointer[string]
	served := make([]atomic.Int64, j.Callers)
	for caller := range served {
		go func() {
			for i := caller; ctx.Err() == nil; i++ {
				if err := askDatabase(ctx, pool, j.Tenants[i%len(j.Tenants)], query, j.Sleep); err != nil {
					failure.CompareAndSwap(nil, new(err.Error()))
					time.Sleep(10 * time.Millisecond)
				} else {
					served[caller].Add(1)
				}
			}
		}()
	}
	for input := bufio.NewScanner(os.Stdin); input.Scan() && err == nil; {
		stats := pool.Stats()
		s := status{Cap: stats.MaxConnections, Open: stats.Open, Least: served[0].Load()}
		for i := range served {
			s.Least = min(s.Least, served[i].Load())
		}
		if text := failure.Load(); text != nil {
			s.Failure = *text
		}
		err = json.NewEncoder(os.Stdout).Encode(s)
	}
	return err
}

func askDatabase(ctx context.Context, pool *cp.ConnectionPool, d cp.Details, query string, sleep float64) error {
	return pool.WithTx(ctx, d.Auth, d.Database, nil, func(tx *sql.Tx) error {
		var name string
		if err := tx.QueryRow(query, sleep).Scan(&name); err != nil || name == d.Database {
			return err
		}
		return fmt.Errorf("asked %s and %s answered", d.Database, name)
	})
}

// A replica is a child that runs a job.
type replica struct {
	*child
	output *json.Decoder
}

func startReplica(t *testing.T, j job) *replica {
	c := startChild(t, os.Args[0], replicaEnv, j)
	return &replica{c, json.NewDecoder(c.stdout)}
}

// status waits until the replica is at work.
func (r *replica) status() (s status) {
	_, err := fmt.Fprintln(r.input)
	require.NoError(r.t, err)
	require.NoError(r.t, r.output.Decode(&s))
	return s
}

// stop has the replica end by itself. None of its calls may have failed.
func (r *replica) stop() {
	assert.Empty(r.t, r.status().Failure)
	r.ended.Do(func() {
		assert.NoError(r.t, r.input.Close())
		assert.NoError(r.t, r.cmd.Wait())
	})
}

// await polls on the test's own goroutine, so that condition may end the test.
func await(t *testing.T, limit time.Duration, what string, condition func() bool) {
	t.Helper()
	began := time.Now()
	for !condition() {
		require.Less(t, time.Since(began), limit, what)
		time.Sleep(20 * time.Millisecond)
	}
	t.Logf("%s: after %v", what, time.Since(began).Round(10*time.Millisecond))
}

func fleetTenants(t *testing.T, create func(cp.Details) error) (tenants []cp.Details) {
	for i := range 3 {
		d := cp.Details{Auth: cp.Auth{User: "fleet", Password: "fleet-secret"}, Database: fmt.Sprint("fleet", i)}
		require.NoError(t, create(d))
		tenants = append(tenants, d)
	}
	return tenants
}
