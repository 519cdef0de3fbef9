package integration

import (
	"context"
	"database/sql"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

const createLedger = "CREATE TABLE ledger (owner text, n int)"

// A writer keeps adding numbered rows for one tenant. None of its calls may fail.
type writer struct {
	dialertest.Tenant
	t           *testing.T
	last, acked atomic.Int64
	stop        func()
}

func startWriter(t *testing.T, tenant dialertest.Tenant) *writer {
	ctx, cancel := context.WithCancel(t.Context())
	var callers sync.WaitGroup
	w := &writer{Tenant: tenant, t: t, stop: func() {
		cancel()
		callers.Wait()
	}}
	t.Cleanup(w.stop)
	for range 4 {
		callers.Go(func() {
			for ctx.Err() == nil {
				err := w.Try(context.WithoutCancel(ctx), "INSERT INTO ledger (owner, n) VALUES ($1, $2)", w.Database, w.last.Add(1))
				if !assert.NoError(t, err) {
					return
				}
				w.acked.Add(1)
			}
		})
	}
	return w
}

func (w *writer) awaitProgress() {
	goal := w.acked.Load() + 50
	dialertest.Eventually(w.t, w.Database+" is served", func() bool { return w.acked.Load() >= goal })
}

// audit stops w, and checks that its tenant has each acknowledged row once, and no other.
func (w *writer) audit() {
	w.stop()
	var rows, own int64
	const count = "SELECT count(*), count(DISTINCT n) FILTER (WHERE owner = $1) FROM ledger"
	require.NoError(w.t, w.QueryRow(w.t.Context(), w.Auth, w.Database, count, w.Database).Scan(&rows, &own))
	assert.Equal(w.t, []int64{w.acked.Load(), w.acked.Load()}, []int64{rows, own})
}

// underPause runs work while mover is paused, and both it and its neighbour have calls to make.
func underPause(t *testing.T, mover, neighbour dialertest.Tenant, work func()) {
	writers := []*writer{startWriter(t, mover), startWriter(t, neighbour)}
	writers[0].awaitProgress()
	resume, err := mover.Pause(t.Context(), mover.Database)
	require.NoError(t, err)
	defer resume()
	writers[1].awaitProgress()
	work()
	resume()
	for _, w := range writers {
		w.awaitProgress()
		w.audit()
	}
}

// A directory says which tenant has gone to the second server.
type directory struct {
	first, second *testdb.Postgres
	auth          cp.Auth
	moved         atomic.Value
}

func (d *directory) route(_ context.Context, details cp.Details) (postgres.Route, error) {
	if details.Database == "second" || details.Database == d.moved.Load() {
		return postgres.Route{ConnString: d.second.ConnString()}, nil
	}
	return postgres.Route{}, nil
}

func (d *directory) scope(details cp.Details) postgres.Scope {
	if details.Database == d.moved.Load() {
		return postgres.Scope{Database: "second", Schemas: []string{details.Database}}
	}
	return postgres.Scope{Database: "first", Schemas: []string{details.Database}}
}

// at goes round the pool under test.
func (d *directory) at(t *testing.T, server *testdb.Postgres, database string) dialertest.Tenant {
	dialer, err := postgres.NewDialer(server.ConnString())
	require.NoError(t, err)
	return dialertest.Open(t, cp.Details{Auth: d.auth, Database: database}, 1, dialer)
}

func TestATenantMovesOrMigratesUnderLoad(t *testing.T) {
	d := &directory{
		first: testdb.Own(t, testdb.StartPostgres), second: testdb.Own(t, testdb.StartPostgres), auth: cp.Auth{User: "app", Password: "secret"},
	}
	create := func(server *testdb.Postgres, name string) {
		require.NoError(t, server.Create(cp.Details{Auth: d.auth, Database: name}))
	}
	create(d.first, "first")
	create(d.second, "second")

	for kind, scopes := range map[string][]postgres.Option{
		"database":    nil,
		"session":     {postgres.WithScope(d.scope)},
		"transaction": {postgres.WithTransactionScope(func(_ context.Context, details cp.Details) postgres.Scope { return d.scope(details) })},
	} {
		// place makes a tenant's table on a server, and returns a way to reach it there.
		place := func(server *testdb.Postgres, shared, name string) dialertest.Tenant {
			if scopes == nil {
				create(server, name)
				there := d.at(t, server, name)
				there.Do(createLedger)
				return there
			}
			there := d.at(t, server, shared)
			there.Do("CREATE SCHEMA "+name, "SET search_path = "+name, createLedger)
			return there
		}
		name := kind + "_mover"
		from, to := place(d.first, "first", name), place(d.second, "second", name)
		place(d.first, "first", kind+"_neighbour")
		dialer, err := postgres.NewDialer(d.first.ConnString(), append(scopes, postgres.WithRoute(d.route))...)
		require.NoError(t, err)
		pool := dialertest.Open(t, cp.Details{Auth: d.auth, Database: name}, 4, dialer)

		t.Run(kind, func(t *testing.T) {
			mover, neighbour := dialertest.Wrap(t, pool.ConnectionPool, pool.Details), pool.As(cp.Details{Auth: d.auth, Database: kind + "_neighbour"})
			underPause(t, mover, neighbour, func() {
				require.NoError(t, mover.WithDB(t.Context(), mover.Auth, name, func(db *sql.DB) error {
					_, err := db.Exec("ALTER TABLE ledger ALTER n TYPE bigint; ALTER TABLE ledger ADD note text")
					return err
				}))
			})
			assert.Equal(t, "0", mover.Text("SELECT count(note) FROM ledger"))

			mover.Do("DELETE FROM ledger")
			neighbour.Do("DELETE FROM ledger")
			underPause(t, mover, neighbour, func() {
				const load = "INSERT INTO ledger SELECT * FROM json_populate_recordset(NULL::ledger, $1)"
				require.NoError(t, to.Try(t.Context(), load, from.Text("SELECT json_agg(ledger)::text FROM ledger")))
				from.Do("DROP TABLE ledger")
				d.moved.Store(name)
			})
			assert.Equal(t, mover.Text("SELECT count(*) FROM ledger"), to.Text("SELECT count(*) FROM ledger"))
		})
	}
}
