//go:build unix

package integration

import (
	"errors"
	"fmt"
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
	"github.com/connectionpool/connectionpool/internal/recipes"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/internal/testkit/twoservers"
)

// releaseWithoutPauses is the last one whose members take no part in a fleet's pause.
const releaseWithoutPauses = "387b56d"

// buildOldMember returns the program's path, or "" if the checkout lacks that release.
func buildOldMember(t *testing.T) string {
	if exec.Command("git", "cat-file", "-e", releaseWithoutPauses).Run() != nil {
		return ""
	}
	dir := t.TempDir()
	const script = `git -C .. archive "$1" | tar -x -C "$2" && cp -r testdata/oldmember "$2" && cd "$2" && go build -o member ./oldmember`
	output, err := exec.Command("sh", "-c", script, "sh", releaseWithoutPauses, dir).CombinedOutput()
	require.NoError(t, err, "%s", output)
	return filepath.Join(dir, "member")
}

// A removal is a tenant that moves to and fro while processes write for it.
type removal struct {
	t         *testing.T
	job       serviceJob
	servers   map[string]*testdb.Postgres
	home      string
	processes map[string]*process
}

func (r *removal) start(program, name string) *process {
	j := r.job
	j.Name = name
	r.processes[name] = startProcess(r.t, program, j)
	return r.processes[name]
}

func (r *removal) kill(name string) {
	r.processes[name].kill()
	delete(r.processes, name)
}

func (r *removal) signal(name string, s syscall.Signal) {
	require.NoError(r.t, r.processes[name].cmd.Process.Signal(s))
}

func (r *removal) endControlSessions(names ...string) {
	dialertest.Must(r.t, r.servers[recipes.First].Admin,
		"SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = $1 AND application_name = ANY($2)", r.job.Shared, names)
}

func (r *removal) elsewhere() string {
	return map[string]string{recipes.First: recipes.Second, recipes.Second: recipes.First}[r.home]
}

// beginMove returns when the mover is about to copy, or has given up.
func (r *removal) beginMove(mover string, patience time.Duration) string {
	return r.processes[mover].ask(order{"move", r.elsewhere(), patience})
}

func (r *removal) move(mover string, meanwhile func()) {
	require.Equal(r.t, "copying", r.beginMove(mover, time.Minute))
	meanwhile()
	require.Equal(r.t, `"<nil>"`, r.processes[mover].ask(order{}))
	r.home = r.elsewhere()
}

// audit waits until every process writes again, and checks that the tenant's home has each acknowledged write.
func (r *removal) audit(after string, mayFail bool) {
	for name, p := range r.processes {
		before, _ := p.count()
		await(r.t, 30*time.Second, name+" writes after "+after, func() bool {
			served, failed := p.count()
			require.True(r.t, mayFail || failed == 0, "%d calls of %s have failed after %s", failed, name, after)
			return served > before+10
		})
	}
	acks, err := os.ReadFile(r.job.Acks)
	require.NoError(r.t, err)
	place, table := cp.Details{Auth: r.job.Operator, Database: r.job.Shared}, "orders"
	switch r.job.Layout {
	case recipes.Databases:
		place.Database = r.job.Tenant
	case recipes.Schemas:
		table = r.job.Tenant + ".orders"
	}
	home := twoservers.At(r.t, r.servers[r.home], place)
	defer home.Close()
	ids := strings.Split(string(acks), "\n")
	require.Equal(r.t, "0", home.Text("SELECT count(*) FROM (SELECT unnest($1::text[]) EXCEPT SELECT id FROM "+table+") lost", ids[:len(ids)-1]), after)
}

func TestATenantMovesWhileProcessesWrite(t *testing.T) {
	t.Parallel()
	first, second := testdb.Own(t, testdb.StartPostgres), testdb.Own(t, testdb.StartPostgres)
	oldMember := buildOldMember(t)
	for _, layout := range twoservers.Layouts {
		t.Run(string(layout), func(t *testing.T) {
			t.Parallel()
			r := &removal{
				t: t, job: serviceJob{Config: twoservers.Prepare(t, layout, first, second), Tenant: "acme", Acks: filepath.Join(t.TempDir(), "acks")},
				servers: map[string]*testdb.Postgres{recipes.First: first, recipes.Second: second}, home: recipes.First, processes: make(map[string]*process),
			}
			require.NoError(t, os.WriteFile(r.job.Acks, nil, 0o600))
			founder, err := recipes.Start(t.Context(), r.job.Config)
			require.NoError(t, err)
			require.NoError(t, errors.Join(founder.SignUp(t.Context(), r.job.Tenant, twoservers.Orders(layout)), founder.Member.Close()))
			for _, name := range []string{"a", "b", "c"} {
				r.start(os.Args[0], name)
			}
			r.audit("the start", false)

			r.move("a", func() {})
			r.audit("a move", false)
			r.move("a", func() {
				served, _ := r.start(os.Args[0], "d").count()
				assert.Zero(t, served)
			})
			r.audit("a member has joined", false)
			r.move("a", func() { r.kill("d") })
			r.audit("a member was killed", false)

			r.signal("b", syscall.SIGSTOP)
			assert.Regexp(t, `still waiting for .*"b`, r.beginMove("a", time.Second))
			r.signal("b", syscall.SIGCONT)
			r.audit("a member was stopped", false)
			r.signal("b", syscall.SIGSTOP)
			r.endControlSessions("b")
			r.move("a", func() {})
			r.signal("b", syscall.SIGCONT)
			r.audit("a member has slept through a move", true)

			r.move("a", func() { r.endControlSessions("a", "b", "c") })
			r.audit("all have lost their control sessions", true)
			require.Equal(t, "copying", r.beginMove("a", time.Minute))
			r.kill("a")
			r.move("b", func() {})
			r.audit("the mover has died", true)

			if oldMember == "" {
				t.Skip("the checkout lacks the release " + releaseWithoutPauses)
			}
			old := r.start(oldMember, "old")
			assert.Contains(t, r.beginMove("b", time.Minute), "older release")
			r.audit("an older member has joined", true)
			r.kill("old")
			r.endControlSessions("connectionpool fleet") // which the server may not have noticed yet
			r.move("b", func() { old = r.start(oldMember, "late") })
			await(t, 10*time.Second, "its writes fail", func() bool {
				_, failed := old.count()
				return failed > 0
			})
			r.kill("late")
			r.audit("an older member has joined during a move", true)
		})
	}
}

func TestTwoProcessesMigrateEachTenantOnce(t *testing.T) {
	t.Parallel()
	first := pg.Get(t)
	cfg := twoservers.Prepare(t, recipes.Schemas, first, testdb.Own(t, testdb.StartPostgres))
	shop := twoservers.At(t, first, cp.Details{Auth: cfg.Operator, Database: cfg.Shared})
	var runs []string
	signUp := func(i int) {
		shop.Do(fmt.Sprintf("CREATE SCHEMA t%d; INSERT INTO directory.homes VALUES ('t%[1]d', '%s')", i, recipes.First))
		runs = append(runs, fmt.Sprintf("SELECT %d AS tenant, pid FROM t%[1]d.runs", i))
	}
	for i := 1; i < 300; i++ {
		signUp(i)
	}
	both := []*process{startProcess(t, os.Args[0], serviceJob{Config: cfg, Name: "a"}), startProcess(t, os.Args[0], serviceJob{Config: cfg, Name: "b"})}

	// Left to themselves, one process may keep ahead and do all the work. So each is held inside
	// a migration until both are, and the second begins with a tenant that the first does not know.
	gate := twoservers.At(t, first, shop.Details).Hold()
	beginAndHold := func(p *process) {
		pid := p.cmd.Process.Pid
		dialertest.Must(t, gate, "SELECT pg_advisory_lock($1)", pid)
		p.tell(order{Verb: "migrate", Patience: 5 * time.Minute})
		await(t, time.Minute, "it is inside a migration", func() bool {
			return shop.Text("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND objid = $1 AND NOT granted", pid) != "0"
		})
	}
	beginAndHold(both[0])
	signUp(0)
	beginAndHold(both[1])
	dialertest.Must(t, gate, "SELECT pg_advisory_unlock_all()")
	for _, p := range both {
		assert.Equal(t, `"<nil>"`, p.answer())
	}
	assert.Equal(t, "300 300 2", shop.Text("SELECT concat_ws(' ', count(*), count(DISTINCT tenant), count(DISTINCT pid)) FROM ("+strings.Join(runs, " UNION ALL ")+") runs"))
}
