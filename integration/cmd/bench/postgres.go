package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/link"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

const (
	pointQuery = "SELECT name FROM items WHERE id = $1"
	// PgBouncer 1.18 cannot carry prepared statements in transaction mode.
	unprepared = " default_query_exec_mode=exec"
)

// A request is what a caller does with its tenant's database.
type request int

const (
	queryRow request = iota
	exec
	slow       // exec, of a statement that waits 10 ms
	slower     // the same, of 40 ms
	slowest    // the same, of half a second
	slowReader // spends 20 ms on ten rows
	nested     // makes a point query for each of ten rows
)

func (r request) returnsRow() bool { return r == queryRow }

func (r request) keepsRowsOpen() bool { return r == slowReader || r == nested }

func (r request) query() string {
	switch r {
	case slow:
		return "SELECT pg_sleep(0.01), $1::int"
	case slower:
		return "SELECT pg_sleep(0.04), $1::int"
	case slowest:
		return "SELECT pg_sleep(0.5), $1::int"
	}
	return pointQuery
}

func item() int { return 1 + rand.N(1000) }

// onPostgres makes a contender of open, which gets a server with no sessions.
func (s *servers) onPostgres(name string, open func(endpoint) (*client, error)) contender {
	return onServer(name, s.postgres, open)
}

// An endpoint is the cluster as a contender reaches it.
type endpoint struct {
	*testdb.Postgres
	port int // the cluster's own, or that of a link before it
}

func (e endpoint) ConnString() string { return testdb.PostgresConnString(e.port) }

func onServer(name string, prepare func(tenants int) (*testdb.Postgres, error), open func(endpoint) (*client, error)) contender {
	return contender{name, func(l load) (*client, error) {
		pg, err := prepare(l.tenants)
		if err != nil {
			return nil, err
		}
		meter := postgresMeter{pg}
		if err := meter.settle(); err != nil {
			return nil, err
		}
		port, stopLink := pg.Port, func() {}
		if l.lag > 0 {
			network, err := link.New(pg.Addr())
			if err != nil {
				return nil, err
			}
			network.LagNew(l.lag)
			port, stopLink = network.Port(), network.Stop
		}
		c, err := open(endpoint{pg, port})
		if err != nil {
			stopLink()
			return nil, err
		}
		c.meter = meter
		c.afterClose(stopLink)
		return c, nil
	}}
}

func (s *servers) pool(name, mode string, limit int, r request) contender {
	return s.onPostgres(name, func(pg endpoint) (*client, error) {
		pool, err := newPostgresPool(pg.ConnString()+mode, limit)
		return clientOf(pool, r.query(), r), err
	})
}

func poolClient(dialer connectionpool.Dialer, limit int, query string, r request) (*client, error) {
	pool, err := newPool(dialer, limit)
	return clientOf(pool, query, r), err
}

func newPool(dialer connectionpool.Dialer, limit int) (*connectionpool.ConnectionPool, error) {
	return connectionpool.New(dialer, connectionpool.Config{MaxConnections: limit, AcquireTimeout: -1})
}

func clientOf(pool *connectionpool.ConnectionPool, query string, r request) *client {
	return &client{meter: noMeter{}, close: func() { _ = pool.Close() }, do: func(ctx context.Context, tenant int) error {
		db := tenants[tenant].Database
		if r.keepsRowsOpen() {
			return r.readFrom(func(query string, args ...any) (*sql.Rows, error) { return pool.Query(ctx, login, db, query, args...) })
		}
		if !r.returnsRow() {
			_, err := pool.Exec(ctx, login, db, query, item())
			return err
		}
		var name string
		return pool.QueryRow(ctx, login, db, query, item()).Scan(&name)
	}}
}

type tenantKey struct{}

func tenantIn(ctx context.Context) (connectionpool.Details, error) {
	return *ctx.Value(tenantKey{}).(*connectionpool.Details), nil
}

// view calls through a *sql.DB of the pool's. A service has the tenant in its
// request's context either way, so both kinds of handle get such a context.
func (s *servers) view(name string, limit int, open func(*connectionpool.ConnectionPool) *sql.DB) contender {
	return s.onPostgres(name, func(pg endpoint) (*client, error) {
		pool, err := newPostgresPool(pg.ConnString(), limit)
		if err != nil {
			return nil, err
		}
		db := open(pool)
		return &client{close: func() { _ = errors.Join(db.Close(), pool.Close()) }, do: func(ctx context.Context, tenant int) error {
			return db.QueryRowContext(context.WithValue(ctx, tenantKey{}, &tenants[tenant]), pointQuery, item()).Scan(new(string))
		}}, nil
	})
}

// perTenant is one sql.DB for each of n tenants, which keeps all its connections.
func (s *servers) perTenant(name string, n, each int, r request) contender {
	return s.onPostgres(name, func(pg endpoint) (*client, error) { return perTenantClient(pg.ConnString(), n, each, r) })
}

func perTenantClient(connString string, n, each int, r request) (*client, error) {
	dbs := make([]*sql.DB, n)
	for i := range dbs {
		db, err := sql.Open("pgx", testdb.PostgresDSN(connString, tenants[i]))
		if err != nil {
			return nil, err
		}
		dbs[i] = db
	}
	return dbClient(dbs, each, r.query(), r), nil
}

func dbClient(dbs []*sql.DB, each int, query string, r request) *client {
	for _, db := range dbs {
		db.SetMaxOpenConns(each)
		db.SetMaxIdleConns(each)
	}
	return &client{meter: noMeter{}, close: func() {
		for _, db := range dbs {
			_ = db.Close()
		}
	}, do: func(ctx context.Context, tenant int) error {
		if r.keepsRowsOpen() {
			return r.readFrom(func(query string, args ...any) (*sql.Rows, error) {
				return dbs[tenant].QueryContext(ctx, query, args...)
			})
		}
		if !r.returnsRow() {
			_, err := dbs[tenant].ExecContext(ctx, query, item())
			return err
		}
		var name string
		return dbs[tenant].QueryRowContext(ctx, query, item()).Scan(&name)
	}}
}

// warmed has c make every connection before the run, for a peer that never dials again.
func warmed(c contender, each int) contender {
	return contender{c.name, func(l load) (*client, error) {
		cl, err := c.open(l)
		if err != nil {
			return nil, err
		}
		errs := make(chan error, each)
		for tenant := range l.tenants {
			for range each {
				go func() { errs <- cl.do(context.Background(), tenant) }()
			}
			for range each {
				err = errors.Join(err, <-errs)
			}
		}
		return cl, err
	}}
}

// pgBouncer admits clients without a password and keeps them all, so that only
// its connections to the server cost anything.
func (s *servers) pgBouncer(name string, n, limit, poolSize int) contender {
	return s.onPostgres(name, func(pg endpoint) (*client, error) {
		return throughBouncer(pg, limit, poolSize, func(connString string) (*client, error) {
			return perTenantClient(connString, n, 50, queryRow)
		})
	})
}

func throughBouncer(pg endpoint, limit, poolSize int, open func(connString string) (*client, error)) (*client, error) {
	bouncer, err := pg.StartPgBouncer(login, "auth_type=trust", "max_client_conn=20000", "listen_backlog=4096",
		fmt.Sprint("max_user_connections=", limit), fmt.Sprint("default_pool_size=", poolSize))
	if err != nil {
		return nil, err
	}
	c, err := open(bouncer.ConnString() + unprepared)
	if err != nil {
		bouncer.Stop()
		return nil, err
	}
	c.afterClose(bouncer.Stop)
	return c, nil
}

type pgxConn struct{ *pgx.Conn }

func (c pgxConn) Close() error { return c.Conn.Close(context.Background()) }

func (s *servers) arrivalOrder(limit int, r request) contender {
	return s.onPostgres(arrivalOrder, func(pg endpoint) (*client, error) {
		return arrivalClient(pg, limit, r, func(tenant int) string { return tenants[tenant].Database })
	})
}

func arrivalClient(pg endpoint, limit int, r request, route func(tenant int) (database string)) (*client, error) {
	base, err := pgx.ParseConfig(testdb.PostgresDSN(pg.ConnString(), tenants[0]))
	if err != nil {
		return nil, err
	}
	pool := &arrivalPool[pgxConn]{free: limit, dial: func(tenant int) (pgxConn, error) {
		config := base.Copy()
		config.Database = route(tenant)
		conn, err := pgx.ConnectConfig(context.Background(), config)
		return pgxConn{conn}, err
	}}
	return &client{close: pool.close, do: func(ctx context.Context, tenant int) error {
		return pool.with(ctx, tenant, func(c pgxConn) error {
			// A cancel would cost it the connection, which is not what is being compared.
			return r.onPgx(context.WithoutCancel(ctx), c)
		})
	}}, nil
}

// unevenlyDialed returns this pool and the order of arrival, with dials that take 200 ms more, log-normal with σ 0.4.
// All tenants lead to one database, which spares the disk a thousand. Each still needs its own connection.
func (s *servers) unevenlyDialed(limit int) []contender {
	route := func(int) string {
		time.Sleep(time.Duration(float64(200*time.Millisecond) * math.Exp(0.4*rand.NormFloat64())))
		return tenants[0].Database
	}
	oneDatabase := func(int) (*testdb.Postgres, error) { return s.postgres(1) }
	return []contender{
		onServer(thisPool, oneDatabase, func(pg endpoint) (*client, error) {
			pool, err := newPostgresPool(pg.ConnString(), limit, postgres.WithRoute(func(context.Context, connectionpool.Details) (postgres.Route, error) {
				return postgres.Route{Database: route(0)}, nil
			}))
			return clientOf(pool, pointQuery, queryRow), err
		}),
		onServer(arrivalOrder, oneDatabase, func(pg endpoint) (*client, error) { return arrivalClient(pg, limit, queryRow, route) }),
	}
}

func execOnce(driverName, dsn string, statements ...string) error {
	db, err := sql.Open(driverName, dsn)
	if err != nil {
		return err
	}
	defer db.Close()
	for _, statement := range statements {
		if _, err := db.Exec(statement); err != nil {
			return err
		}
	}
	return nil
}
