package integration

// These run the code of docs/tenants.md, which is in internal/service.

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/integration/internal/service"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

// shopSchema has what a copy by hand gets wrong: a sequence, a foreign key, a trigger and a view.
const shopSchema = `-- +goose Up
-- +goose StatementBegin
CREATE TABLE orders (id bigserial PRIMARY KEY, reference text UNIQUE);
CREATE TABLE items (id bigserial PRIMARY KEY, order_id bigint NOT NULL REFERENCES orders);
CREATE TABLE history (order_id bigint);
CREATE FUNCTION note_order() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO history VALUES (NEW.id); RETURN NEW; END $$;
CREATE TRIGGER note_order AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION note_order();
CREATE VIEW whole_orders AS SELECT reference FROM orders o JOIN items i ON i.order_id = o.id JOIN history h ON h.order_id = o.id;
-- +goose StatementEnd`

var administrator = cp.Auth{User: "administrator", Password: "secret"}

// startService starts a server whose administrator is no superuser, and a service in this process.
func startService(t *testing.T, settings ...string) (*testdb.Postgres, *service.Service) {
	server := testdb.Own(t, testdb.StartPostgres, settings...)
	dialertest.Must(t, server.Admin, "CREATE ROLE administrator LOGIN CREATEROLE CREATEDB PASSWORD 'secret' IN ROLE pg_signal_backend")
	dialer, err := postgres.NewDialer(server.ConnString())
	require.NoError(t, err)
	pool := dialertest.Open(t, cp.Details{}, 8, dialer).ConnectionPool
	return server, &service.Service{Pool: pool, Admin: administrator, Pause: pool.Pause, Suspend: pool.Suspend}
}

// newJob returns a job for processes whose fleet and customers are on server.
func newJob(t *testing.T, server *testdb.Postgres) service.Job {
	j := service.Job{Admin: administrator, Home: filepath.Join(t.TempDir(), "home"), Fleet: fleet.Config{
		Name: "shop", Budget: 40, ConnString: testdb.PostgresDSN(server.ConnString(), cp.Details{Auth: administrator, Database: "postgres"}),
	}}
	require.NoError(t, os.WriteFile(j.Home, []byte(server.ConnString()), 0o600))
	return j
}

func TestATenantsLife(t *testing.T) {
	t.Parallel()
	server, s := startService(t, "log_statement=ddl")
	longest := strings.Repeat("n", 63)
	var tenants []cp.Details
	for _, name := range []string{`O'Neil "Jr" %s`, longest} {
		d := cp.Details{Auth: cp.Auth{User: name, Password: `hunter2 ' \ $$ %L`}, Database: name}
		require.NoError(t, s.SignUp(t.Context(), name, d.Auth.Password))
		tenants = append(tenants, d)
	}
	assert.ErrorContains(t, s.SignUp(t.Context(), longest, "another"), "already exists")
	assert.NotContains(t, server.Log(), "hunter2")
	require.NoError(t, s.Migrate(t.Context(), tenants, files("1_shop.sql", shopSchema)))

	oneil, neighbour := dialertest.Wrap(t, s.Pool, tenants[0]), dialertest.Wrap(t, s.Pool, tenants[1])
	oneil.Do("INSERT INTO orders (reference) VALUES ('a'), ('b')")
	neighbour.Do("INSERT INTO orders (reference) VALUES ('c')")
	assert.ErrorContains(t, s.Pool.Ping(t.Context(), neighbour.Auth, oneil.Database), "permission denied for database")
	assert.ErrorContains(t, oneil.Try(t.Context(), "DROP TABLE items CASCADE"), "must be owner")

	loans := s.Pool.Stats().Acquires
	for _, name := range []string{"", longest + "x", longest[:9] + "\x00", "postgres", "template1", "pg_mine", "public"} {
		assert.ErrorContains(t, s.SignUp(t.Context(), name, "secret"), "the name")
		assert.ErrorContains(t, s.Offboard(t.Context(), name), "the name")
	}
	assert.Equal(t, loans, s.Pool.Stats().Acquires, "no statement was sent")

	counts, err := s.CountOrders(t.Context(), tenants)
	require.NoError(t, err)
	assert.Equal(t, map[string]int{oneil.Database: 2, longest: 1}, counts)

	require.NoError(t, s.Offboard(t.Context(), oneil.Database))
	counts, err = s.CountOrders(t.Context(), tenants)
	assert.ErrorContains(t, err, "Neil")
	assert.Equal(t, map[string]int{longest: 1}, counts)
	assert.NoError(t, s.SignUp(t.Context(), oneil.Database, "secret"), "nothing is left of it")
}

// The session that holds the lock runs the migration too. So a server that ends idle sessions can fail
// the process that waits for the lock, but cannot let it in beside the other.
func TestTwoProcessesMigrateEachTenantOnce(t *testing.T) {
	t.Parallel()
	server, s := startService(t)
	var tenants []cp.Details
	for i := range 6 {
		d := cp.Details{Auth: administrator, Database: fmt.Sprint("tenant", i)}
		require.NoError(t, s.SignUp(t.Context(), d.Database, "secret"))
		dialertest.Wrap(t, s.Pool, d).Do("CREATE TABLE runs (pid int)")
		tenants = append(tenants, d)
	}
	dialertest.Must(t, server.Admin, "ALTER DATABASE tenant0 SET idle_session_timeout = 700")
	migrate := service.Command{Verb: "migrate", Patience: time.Minute, Tenants: tenants, Script: `-- +goose NO TRANSACTION
-- +goose Up
INSERT INTO runs VALUES (pg_backend_pid());
SELECT pg_sleep(2);
CREATE INDEX CONCURRENTLY ON runs (pid);`}

	j := newJob(t, server)
	var both []*process
	for _, j.Name = range []string{"a", "b"} {
		both = append(both, startProcess(t, os.Args[0], j))
	}
	for _, p := range both {
		p.tell(migrate)
	}
	for _, p := range both {
		assert.NotRegexp(t, "tenant[1-9]", p.answer())
	}
	assert.Equal(t, `"<nil>"`, both[0].ask(migrate))
	for _, d := range tenants {
		assert.Equal(t, "1", dialertest.Wrap(t, s.Pool, d).Text("SELECT count(*) FROM runs"), d.Database)
	}
}
