//go:build unix

package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/integration/internal/service"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

const succeeded = `"<nil>"`

// A site is a server, and a service in the test's own process that looks after it.
type site struct {
	server *testdb.Postgres
	*service.Service
}

// A movingTenant goes to and fro between two servers while processes write for it.
type movingTenant struct {
	t           *testing.T
	job         service.Job
	control     *testdb.Postgres
	home, other site
	processes   map[string]*process
}

func newMovingTenant(t *testing.T) *movingTenant {
	_, err := exec.LookPath("pg_dump")
	if err != nil {
		testdb.Require(t, testdb.ErrNotInstalled)
	}
	m := &movingTenant{t: t, processes: make(map[string]*process)}
	m.home.server, m.home.Service = startService(t)
	m.other.server, m.other.Service = startService(t)
	m.control, m.job = m.home.server, newJob(t, m.home.server)
	m.job.Customer = cp.Details{Auth: cp.Auth{User: "acme", Password: "secret"}, Database: "acme"}
	m.job.Acks = filepath.Join(t.TempDir(), "acks")
	require.NoError(t, os.WriteFile(m.job.Acks, nil, 0o600))
	require.NoError(t, m.home.SignUp(t.Context(), "acme", "secret"))
	require.NoError(t, m.home.Migrate(t.Context(), []cp.Details{m.job.Customer}, files("1_shop.sql", shopSchema)))
	return m
}

func (m *movingTenant) start(program, name string) *process {
	j := m.job
	j.Name = name
	m.processes[name] = startProcess(m.t, program, j)
	return m.processes[name]
}

func (m *movingTenant) kill(name string) {
	m.processes[name].kill()
	delete(m.processes, name)
}

func (m *movingTenant) signal(name string, s syscall.Signal) {
	require.NoError(m.t, m.processes[name].cmd.Process.Signal(s))
}

func (m *movingTenant) endControlSessions(names ...string) {
	dialertest.Must(m.t, m.control.Admin, "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE application_name = ANY($1)", names)
}

// beginMove returns when the mover is about to verify its copy, or has given up.
func (m *movingTenant) beginMove(mover string, patience time.Duration) string {
	require.NoError(m.t, m.other.Offboard(m.t.Context(), "acme")) // the old copy of the last move
	require.NoError(m.t, m.other.SignUp(m.t.Context(), "acme", "secret"))
	return m.processes[mover].ask(service.Command{Verb: "move", Server: m.other.server.ConnString(), Patience: patience})
}

func (m *movingTenant) move(mover string, meanwhile func()) {
	require.Equal(m.t, "verifying", m.beginMove(mover, time.Minute))
	meanwhile()
	require.Equal(m.t, succeeded, m.processes[mover].ask(service.Command{}))
	m.home, m.other = m.other, m.home
}

// audit waits until every process writes again, and checks that the tenant's home has each acknowledged order, whole and once.
func (m *movingTenant) audit(after string, mayFail bool) {
	for name, p := range m.processes {
		before, _ := p.count()
		await(m.t, 30*time.Second, name+" writes after "+after, func() bool {
			served, failed := p.count()
			require.True(m.t, mayFail || failed == 0, "%d calls of %s have failed after %s", failed, name, after)
			return served > before+10
		})
	}
	acks, err := os.ReadFile(m.job.Acks)
	require.NoError(m.t, err)
	references := strings.Split(string(acks), "\n")
	references = references[:len(references)-1]
	assert.Equal(m.t, "0", m.admin(m.home).Text(`SELECT count(*) FROM unnest($1::text[]) acked
		WHERE (SELECT count(*) FROM whole_orders WHERE reference = acked) <> 1`, references), after)
}

func (m *movingTenant) admin(s site) dialertest.Tenant {
	return dialertest.Wrap(m.t, s.Pool, cp.Details{Auth: administrator, Database: "acme"})
}

func TestADatabaseMovesWhileProcessesWrite(t *testing.T) {
	t.Parallel()
	m := newMovingTenant(t)
	for _, name := range []string{"a", "b", "c"} {
		m.start(os.Args[0], name)
	}
	m.audit("the start", false)

	m.move("a", func() {})
	m.audit("a move", false)
	assert.NotEqual(t, "0", m.admin(m.other).Text("SELECT count(*) FROM whole_orders"), "the old copy is still there")
	m.move("a", func() {
		served, _ := m.start(os.Args[0], "d").count()
		assert.Zero(t, served)
	})
	m.audit("a member has joined", false)
	m.move("a", func() { m.kill("d") })
	m.audit("a member was killed", false)

	m.signal("b", syscall.SIGSTOP)
	assert.Regexp(t, `still waiting for .*"b`, m.beginMove("a", time.Second))
	m.signal("b", syscall.SIGCONT)
	m.audit("a member was stopped", false)
	m.signal("b", syscall.SIGSTOP)
	m.endControlSessions("b")
	m.move("a", func() {})
	m.signal("b", syscall.SIGCONT)
	m.audit("a member has slept through a move", true)

	m.move("a", func() { m.endControlSessions("a", "b", "c") })
	m.audit("all have lost their control sessions", true)
	require.Equal(t, "verifying", m.beginMove("a", time.Minute))
	m.kill("a")
	m.move("b", func() {})
	m.audit("the mover has died", true)
}

func TestProcessesGoOnWhenTheAskerFreezes(t *testing.T) {
	t.Parallel()
	m := newMovingTenant(t)
	asker, follower := m.start(os.Args[0], "asker"), m.start(os.Args[0], "follower")
	m.start(os.Args[0], "silent")
	m.signal("silent", syscall.SIGSTOP)
	asker.tell(service.Command{Verb: "suspend", Patience: 3 * time.Second})
	await(t, 10*time.Second, "the follower obeys", func() bool {
		_, failed := follower.count()
		return failed > 10
	})
	m.signal("asker", syscall.SIGSTOP)
	before, _ := follower.count()
	await(t, 20*time.Second, "the follower goes on", func() bool {
		served, _ := follower.count()
		return served > before+10
	})
	m.signal("asker", syscall.SIGCONT)
	assert.Contains(t, asker.answer(), "deadline exceeded")
}

// lastRelease is what a member meets in a rolling deploy.
const lastRelease = "f273d9f"

func TestProcessesOfTwoReleasesObeyEachOther(t *testing.T) {
	t.Parallel()
	testdb.SkipIfShort(t)
	if exec.Command("git", "cat-file", "-e", lastRelease).Run() != nil {
		t.Skip("the checkout lacks the release " + lastRelease)
	}
	dir := t.TempDir()
	const script = `git -C .. archive "$1" | tar -x -C "$2" && cp -r internal/service "$2/integration/internal" && cd "$2/integration" &&
		mkdir member && echo "$3" > member/main.go && go build -o ../member ./member`
	const program = `package main; import "github.com/connectionpool/connectionpool/integration/internal/service"; func main() { panic(service.Run()) }`
	output, err := exec.Command("sh", "-c", script, "sh", lastRelease, dir, program).CombinedOutput()
	require.NoError(t, err, "%s", output)

	m := newMovingTenant(t)
	released, current := m.start(filepath.Join(dir, "member"), "released"), m.start(os.Args[0], "current")
	for _, mover := range []string{"released", "current"} {
		m.move(mover, func() {})
		m.audit("a move by "+mover, false)
	}
	for asker, follower := range map[*process]*process{released: current, current: released} {
		_, before := follower.count()
		require.Equal(t, succeeded, asker.ask(service.Command{Verb: "suspend", Patience: time.Minute}))
		await(t, 10*time.Second, "the follower's calls fail", func() bool {
			_, failed := follower.count()
			return failed > before
		})
		assert.Zero(t, m.home.server.Sessions(t, "acme", "%"))
		require.Equal(t, succeeded, asker.ask(service.Command{Verb: "resume"}))
		m.audit("a suspension", true)
	}
}
