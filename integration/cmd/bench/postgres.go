package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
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
	mixed  // queryRow, but one in a thousand is a transaction of 200 ms
	slow   // exec, of a statement that waits 10 ms
	slower // the same, of 40 ms
)

func (r request) returnsRow() bool { return r == queryRow || r == mixed }

func (r request) query() string {
	switch r {
	case slow:
		return "SELECT pg_sleep(0.01), $1::int"
	case slower:
		return "SELECT pg_sleep(0.04), $1::int"
	}
	return pointQuery
}

func (r request) isLong() bool { return r == mixed && rand.N(1000) == 0 }

func longTransaction(scan func() error) error {
	defer time.Sleep(200 * time.Millisecond)
	return scan()
}

func item() int { return 1 + rand.N(1000) }

// onPostgres makes a contender of open, which gets a server with no sessions.
func (s *servers) onPostgres(name string, open func(*testdb.Postgres) (*client, error)) contender {
	return onServer(name, s.postgres, open)
}

func onServer(name string, prepare func(tenants int) (*testdb.Postgres, error), open func(*testdb.Postgres) (*client, error)) contender {
	return contender{name, func(n int) (*client, error) {
		pg, err := prepare(n)
		if err != nil {
			return nil, err
		}
		meter := postgresMeter{pg}
		if err := meter.settle(); err != nil {
			return nil, err
		}
		c, err := open(pg)
		if err == nil {
			c.meter = meter
		}
		return c, err
	}}
}

func (s *servers) pool(name, mode string, limit int, r request) contender {
	return s.onPostgres(name, func(pg *testdb.Postgres) (*client, error) {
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
		if !r.returnsRow() {
			_, err := pool.Exec(ctx, login, db, query, item())
			return err
		}
		var name string
		if r.isLong() {
			return pool.WithTx(ctx, login, db, nil, func(tx *sql.Tx) error {
				return longTransaction(func() error { return tx.QueryRowContext(ctx, query, item()).Scan(&name) })
			})
		}
		return pool.QueryRow(ctx, login, db, query, item()).Scan(&name)
	}}
}

// perTenant is one sql.DB for each of n tenants, which keeps all its connections.
func (s *servers) perTenant(name string, n, each int, r request) contender {
	return s.onPostgres(name, func(pg *testdb.Postgres) (*client, error) { return perTenantClient(pg.ConnString(), n, each, r) })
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
	return contender{c.name, func(n int) (*client, error) {
		cl, err := c.open(n)
		if err != nil {
			return nil, err
		}
		errs := make(chan error, each)
		for tenant := range n {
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
	return s.onPostgres(name, func(pg *testdb.Postgres) (*client, error) {
		return throughBouncer(pg, limit, poolSize, func(connString string) (*client, error) {
			return perTenantClient(connString, n, 50, queryRow)
		})
	})
}

func throughBouncer(pg *testdb.Postgres, limit, poolSize int, open func(connString string) (*client, error)) (*client, error) {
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
	closeClient := c.close
	c.close = func() {
		closeClient()
		bouncer.Stop()
	}
	return c, nil
}

type pgxConn struct{ *pgx.Conn }

func (c pgxConn) Close() error { return c.Conn.Close(context.Background()) }

func (s *servers) arrivalOrder(limit int, r request) contender {
	return s.onPostgres(arrivalOrder, func(pg *testdb.Postgres) (*client, error) {
		base, err := pgx.ParseConfig(testdb.PostgresDSN(pg.ConnString(), tenants[0]))
		if err != nil {
			return nil, err
		}
		pool := &arrivalPool[pgxConn]{free: limit, dial: func(tenant int) (pgxConn, error) {
			config := base.Copy()
			config.Database = tenants[tenant].Database
			conn, err := pgx.ConnectConfig(context.Background(), config)
			return pgxConn{conn}, err
		}}
		return &client{close: pool.close, do: func(ctx context.Context, tenant int) error {
			return pool.with(ctx, tenant, func(c pgxConn) error {
				// A cancel would cost it the connection, which is not what is being compared.
				if !r.returnsRow() {
					return r.onPgx(context.WithoutCancel(ctx), c)
				}
				scan := func() error { return c.QueryRow(context.WithoutCancel(ctx), pointQuery, item()).Scan(new(string)) }
				if r.isLong() {
					return longTransaction(scan)
				}
				return scan()
			})
		}}, nil
	})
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
