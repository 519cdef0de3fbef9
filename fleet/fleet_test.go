package fleet_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
	"github.com/connectionpool/connectionpool/internal/testkit/link"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

var server = testdb.Shared[*testdb.Postgres]{Start: testdb.StartPostgres}

func TestMain(m *testing.M) { goleak.VerifyTestMain(testdb.StopAfter(m, &server)) }

// newPool is on a fake driver, since a fleet's pools may be on any.
func newPool(t *testing.T) *cp.ConnectionPool {
	return dialertest.Open(t, cp.Details{}, 10, fakedialer.New(new(fake.Server), fakedialer.Minimal)).ConnectionPool
}

func newFleet(t *testing.T, budget int) (*testdb.Postgres, cp.Details, fleet.Config) {
	pg := server.Get(t)
	d := pg.Tenant(t)
	return pg, d, fleet.Config{Name: t.Name() + ` 'with' "odd" text é`, Budget: budget, ConnString: testdb.PostgresDSN(pg.ConnString(), d)}
}

func join(t *testing.T, cfg fleet.Config) (*cp.ConnectionPool, *fleet.Member) {
	pool := newPool(t)
	m, err := fleet.Join(dialertest.Within(t, 10*time.Second), pool, cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, m.Close()) })
	return pool, m
}

func locks(t *testing.T, pg *testdb.Postgres, d cp.Details) (slots int) {
	require.NoError(t, pg.Admin.QueryRow(`SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid)
		WHERE locktype = 'advisory' AND mode = 'ExclusiveLock' AND usename = $1`, d.Auth.User).Scan(&slots))
	return slots
}

func TestLocksFollowTheCap(t *testing.T) {
	t.Parallel()
	pg, d, cfg := newFleet(t, 20)
	pool, m := join(t, cfg)
	assert.Equal(t, 1, pool.MaxConnections())
	assert.Equal(t, 2, locks(t, pg, d))

	dialertest.Wrap(t, pool, cp.Details{}).Warm(4)
	assert.Equal(t, pool.MaxConnections()+1, locks(t, pg, d))
	report := inside.Of(pool).Fleet().Load()
	assert.Equal(t, cfg.Name, report.Name)
	assert.Equal(t, 1, report.Members)
	dialertest.Eventually(t, "an idle member keeps one", func() bool { return locks(t, pg, d) == 2 })

	require.NoError(t, m.Close())
	require.ErrorIs(t, pool.Ping(t.Context(), cp.Auth{}, ""), cp.ErrPoolClosed)
	assert.Zero(t, pg.Sessions(t, d.Auth.User, "%"))
	assert.Nil(t, inside.Of(pool).Fleet().Load())
}

// Members of different releases must find each other's locks.
func TestTheKeysOfTheLocksAreAFormat(t *testing.T) {
	t.Parallel()
	pg, d, cfg := newFleet(t, 20)
	cfg.Name = "123456789" // whose CRC-32 is cbf43926
	join(t, cfg)
	var keys string
	require.NoError(t, pg.Admin.QueryRow(`SELECT string_agg(concat_ws(' ', to_hex(classid::bigint), to_hex(objid::bigint), mode), ', ' ORDER BY objid)
		FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory' AND usename = $1`, d.Auth.User).Scan(&keys))
	assert.Equal(t, "cbf43926 12 ExclusiveLock, cbf43926 13 ExclusiveLock, cbf43926 1000001 ShareLock, cbf43926 2000014 ShareLock, cbf43926 3000000 ShareLock", keys)
}

func TestAMemberEndsTheSessionThatItsLinkHasLeftBehind(t *testing.T) {
	t.Parallel()
	pg, d, cfg := newFleet(t, 20)
	nat, err := link.New(pg.Addr())
	require.NoError(t, err)
	defer nat.Stop()
	cfg.ConnString = testdb.PostgresDSN(testdb.PostgresConnString(nat.Port()), d)
	pool, m := join(t, cfg)
	defer m.Close()
	session := func() (pids string) {
		require.NoError(t, pg.Admin.QueryRow("SELECT coalesce(string_agg(pid::text, ' '), '') FROM pg_stat_activity WHERE usename = $1", d.Auth.User).Scan(&pids))
		return pids
	}
	first := session()

	nat.Forget()
	require.NoError(t, pool.Ping(dialertest.Within(t, time.Second), cp.Auth{}, ""), "no call waits for the control session")
	require.Eventually(t, func() bool {
		return session() != first && pg.Sessions(t, d.Auth.User, "%") == 1 && locks(t, pg, d) >= 2
	}, 20*time.Second, 20*time.Millisecond)
}

func TestBadInput(t *testing.T) {
	t.Parallel()
	pg, d, good := newFleet(t, 3)
	member, _ := join(t, good)
	wrong, elsewhere := d, pg.Tenant(t)
	wrong.Auth.Password = "wrong-" + d.Auth.Password
	bouncer, err := pg.StartPgBouncer(d.Auth)
	testdb.Require(t, err)
	defer bouncer.Stop()

	for cause, edit := range map[string]func(*fleet.Config){
		"the name is empty":                         func(c *fleet.Config) { c.Name = "" },
		"the budget is 1, and one member needs 2":   func(c *fleet.Config) { c.Budget = 1 },
		"must be at most":                           func(c *fleet.Config) { c.Budget = 1 << 30 },
		"the connection string is empty":            func(c *fleet.Config) { c.ConnString = "" },
		"malformed connection string":               func(c *fleet.Config) { c.ConnString = "jdbc:postgres://u:" + d.Auth.Password + "@127.0.0.1/db" },
		"password authentication failed":            func(c *fleet.Config) { c.ConnString = testdb.PostgresDSN(pg.ConnString(), wrong) },
		"goes through a pooler":                     func(c *fleet.Config) { c.ConnString = testdb.PostgresDSN(bouncer.ConnString(), d) },
		"in another database":                       func(c *fleet.Config) { c.ConnString = testdb.PostgresDSN(pg.ConnString(), elsewhere) },
		"the budget: this one has 9, and another 3": func(c *fleet.Config) { c.Budget = 9 },
		"no room for another member":                func(*fleet.Config) {},
	} {
		cfg, pool := good, newPool(t)
		edit(&cfg)
		_, err := fleet.Join(dialertest.Within(t, 2*time.Second), pool, cfg)
		require.ErrorContains(t, err, cause)
		assert.NotContains(t, fmt.Sprintf("%v %#v", err, err), d.Auth.Password)
		assert.Equal(t, 10, pool.MaxConnections())
	}
	assert.Equal(t, 2, locks(t, pg, d), "the member is not disturbed")

	closed := newPool(t)
	require.NoError(t, closed.Close())
	for cause, pool := range map[string]*cp.ConnectionPool{"the pool is nil": nil, "a member of a fleet already": member, "pool is closed": closed} {
		_, err := fleet.Join(t.Context(), pool, good)
		require.ErrorContains(t, err, cause)
	}
}

// A member there would see none of the others, and take the whole budget again.
func TestAStandbyKeepsNoBudget(t *testing.T) {
	t.Parallel()
	primary := testdb.Own(t, testdb.StartPostgres)
	d := primary.Tenant(t)
	standby, err := primary.StartReplica()
	testdb.Require(t, err)
	t.Cleanup(standby.Stop)
	require.NoError(t, primary.Set("synchronous_standby_names", ""))

	cfg := fleet.Config{Name: t.Name(), Budget: 20, ConnString: testdb.PostgresDSN(standby.ConnString(), d)}
	_, err = fleet.Join(dialertest.Within(t, 10*time.Second), newPool(t), cfg)
	require.ErrorContains(t, err, "the server is a standby")

	both := fmt.Sprintf("host=127.0.0.1,127.0.0.1 port=%d,%d sslmode=disable target_session_attrs=primary", standby.Port, primary.Port)
	cfg.ConnString = testdb.PostgresDSN(both, d)
	join(t, cfg)
	assert.Equal(t, 2, locks(t, primary, d))
}

func TestFleetsOfOtherNamesAreApart(t *testing.T) {
	t.Parallel()
	pg, d, cfg := newFleet(t, 2)
	join(t, cfg)
	cfg.Name += "2"
	join(t, cfg)
	assert.Equal(t, 4, locks(t, pg, d))
}

func TestAThousandPausesAtOnce(t *testing.T) {
	t.Parallel()
	_, _, cfg := newFleet(t, 20)
	_, asker := join(t, cfg)
	join(t, cfg)
	resumes := make(chan func(), 1000)
	var pauses sync.WaitGroup
	for i := range cap(resumes) {
		pauses.Go(func() {
			if resume, err := asker.Pause(dialertest.Within(t, time.Minute), fmt.Sprint("tenant", i)); err == nil {
				resumes <- resume
			} else {
				assert.ErrorContains(t, err, "may have 100 pauses")
			}
		})
	}
	pauses.Wait()
	assert.Len(t, resumes, 100)
	for range len(resumes) {
		pauses.Go(<-resumes)
	}
	pauses.Wait()
	_, err := asker.Pause(t.Context(), "one more")
	require.NoError(t, err)
}

func TestABudgetThatWouldFillTheServersLockTableIsRefused(t *testing.T) {
	t.Parallel()
	_, _, cfg := newFleet(t, 200_000)
	_, err := fleet.Join(t.Context(), newPool(t), cfg)
	require.ErrorContains(t, err, "max_locks_per_transaction")
}

func TestTheControlLoginMayHaveADefaultRole(t *testing.T) {
	t.Parallel()
	pg, d, cfg := newFleet(t, 20)
	dialertest.Must(t, pg.Admin, fmt.Sprintf("CREATE ROLE %[1]s_group ROLE %[1]s; ALTER ROLE %[1]s SET role = %[1]s_group", d.Auth.User))
	join(t, cfg)
	assert.Equal(t, 2, locks(t, pg, d))
}

func TestJoinWaitsForTheServerIfThePoolDoes(t *testing.T) {
	t.Parallel()
	pg := testdb.Own(t, testdb.StartPostgres)
	cfg := fleet.Config{Name: "early", Budget: 10, ConnString: testdb.PostgresDSN(pg.ConnString(), pg.Tenant(t))}
	pool := dialertest.OpenWith(t, cp.Details{}, cp.Config{MaxConnections: 2, WaitForServer: true}, fakedialer.New(new(fake.Server), fakedialer.Minimal))
	joined := make(chan error)
	require.NoError(t, pg.RestartAround(func() {
		_, err := fleet.Join(t.Context(), newPool(t), cfg)
		require.ErrorContains(t, err, "connection refused")
		_, err = fleet.Join(dialertest.Within(t, 100*time.Millisecond), pool.ConnectionPool, cfg)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		go func() {
			m, err := fleet.Join(t.Context(), pool.ConnectionPool, cfg)
			if err == nil {
				err = m.Close()
			}
			joined <- err
		}()
	}))
	require.NoError(t, <-joined)
}
