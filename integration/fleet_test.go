//go:build unix

package integration

import (
	"fmt"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

const budget = 20

// A deployment is a fleet of real processes, seen by the server's own count.
type deployment struct {
	t        *testing.T
	server   *testdb.Postgres
	job      job
	replicas map[string]*replica
}

func deploy(t *testing.T, control string) *deployment {
	server := testdb.Own(t, testdb.StartPostgres)
	j := job{Tenants: fleetTenants(t, server.Create)[:1], Cap: 30, Callers: 30, Sleep: 0.1}
	if control == "" {
		control = server.ConnString()
	}
	j.Fleet = fleet.Config{Name: "service", Budget: budget, ConnString: testdb.PostgresDSN(control, j.Tenants[0])}
	d := &deployment{t, server, j, make(map[string]*replica)}

	var sampler sync.WaitGroup
	peak := 0
	sampler.Go(func() {
		for ; t.Context().Err() == nil; time.Sleep(5 * time.Millisecond) {
			peak = max(peak, d.sessions("%"))
		}
	})
	t.Cleanup(func() {
		sampler.Wait()
		assert.LessOrEqual(t, peak, budget, "the most sessions that the server has seen")
	})
	return d
}

// sessions returns 0 while the server is down.
func (d *deployment) sessions(application string) (n int) {
	_ = d.server.Admin.QueryRow("SELECT count(*) FROM pg_stat_activity WHERE usename = 'fleet' AND application_name LIKE $1", application).Scan(&n)
	return n
}

func (d *deployment) start(name string) {
	j := d.job
	j.Postgres = d.server.ConnString() + " application_name=" + name
	d.replicas[name] = startReplica(d.t, j)
	await(d.t, 10*time.Second, name+" has a connection", func() bool { return d.sessions(name) > 0 })
}

func (d *deployment) remove(name string, how func(*replica)) {
	how(d.replicas[name])
	delete(d.replicas, name)
}

// settle waits until each has an equal part of what the control sessions and the two free slots leave.
func (d *deployment) settle(after string) {
	d.t.Helper()
	room := budget - len(d.replicas) - 2
	await(d.t, 30*time.Second, "shares are equal after "+after, func() bool {
		sum := 0
		for name, r := range d.replicas {
			n := d.sessions(name)
			if sum += n; n < room/len(d.replicas) || n != r.status().Cap {
				return false
			}
		}
		return sum == room
	})
}

func (d *deployment) awaitShrinking() {
	for name, r := range d.replicas {
		await(d.t, 10*time.Second, name+" shrinks", func() bool { return r.status().Cap == 1 })
	}
}

func TestFleetOfProcesses(t *testing.T) {
	t.Parallel()
	d := deploy(t, "")
	for _, name := range []string{"a", "b", "c"} {
		d.start(name)
		d.settle("the start of " + name)
	}

	for _, name := range []string{"a", "b", "c"} {
		d.start(name + "2")
		d.remove(name, (*replica).stop)
		time.Sleep(time.Second) // a deploy waits for each to be ready
	}
	d.settle("a rolling deploy")

	d.remove("c2", (*replica).kill)
	d.settle("kill -9")

	paused := d.replicas["b2"]
	require.NoError(t, paused.cmd.Process.Signal(syscall.SIGSTOP))
	d.start("d")
	time.Sleep(4 * time.Second) // in which the others would take its share
	assert.Equal(t, 8, d.sessions("b2"))
	require.NoError(t, paused.cmd.Process.Signal(syscall.SIGCONT))
	d.settle("a pause")

	_, err := d.server.Admin.Exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'connectionpool fleet'")
	require.NoError(t, err)
	d.awaitShrinking()
	d.settle("the control sessions were killed")
	for _, r := range d.replicas {
		assert.Empty(t, r.status().Failure)
	}

	require.NoError(t, d.server.Restart())
	d.settle("a restart")
}

// The data is on a server of its own, so that any failure would be the coordinating's.
func TestFleetOutlivesAFailoverOfItsControlServer(t *testing.T) {
	t.Parallel()
	primary := testdb.Own(t, testdb.StartPostgres)
	fleetTenants(t, primary.Create)
	standby, err := primary.StartReplica()
	testdb.Require(t, err)
	defer standby.Stop()
	d := deploy(t, fmt.Sprintf("host=127.0.0.1,127.0.0.1 port=%d,%d sslmode=disable target_session_attrs=read-write", primary.Port, standby.Port))
	d.start("a")
	d.start("b")
	d.settle("the start")

	primary.Stop()
	d.awaitShrinking()
	require.NoError(t, standby.Promote())
	d.settle("a failover")
	d.remove("a", (*replica).stop)
	d.remove("b", (*replica).stop)
}

// This is the overshoot that the manual describes, and its cure.
func TestConnectionLimitStopsAPausedMembersOvershoot(t *testing.T) {
	t.Parallel()
	d := deploy(t, "")
	_, err := d.server.Admin.Exec(fmt.Sprint("ALTER ROLE fleet CONNECTION LIMIT ", budget-1)) // a refused session shows for a moment
	require.NoError(t, err)
	d.start("a")
	d.settle("the start")
	require.NoError(t, d.replicas["a"].cmd.Process.Signal(syscall.SIGSTOP))
	_, err = d.server.Admin.Exec("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'connectionpool fleet'")
	require.NoError(t, err)

	d.start("b")
	await(t, 30*time.Second, "b is given what a still uses", func() bool { return d.replicas["b"].status().Cap == 17 })
	await(t, 10*time.Second, "the server refuses b", func() bool { return strings.Contains(d.server.Log(), "too many connections for role") })
	time.Sleep(time.Second) // in which b's calls would fail
	assert.Equal(t, 17, d.sessions("a"))
	assert.Empty(t, d.replicas["b"].status().Failure)
}
