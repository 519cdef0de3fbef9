package main

import (
	"context"
	"database/sql"

	"github.com/connectionpool/connectionpool/internal/testkit/link"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/mysql"
)

const mariaQuery = "SELECT name FROM items WHERE id = ?"

func (s *servers) mariaPool(limit int) contender {
	return contender{thisPool, func(load) (*client, error) {
		maria, err := s.mariaDB(1)
		if err != nil {
			return nil, err
		}
		dialer, err := mysql.NewDialer(maria.DSN())
		if err != nil {
			return nil, err
		}
		return poolClient(dialer, limit, mariaQuery, queryRow)
	}}
}

// mariaSQLDB is a sql.DB with params in its DSN. If held, callers share one sql.Stmt.
func (s *servers) mariaSQLDB(name, params string, limit int, held bool) contender {
	return contender{name, func(load) (*client, error) {
		maria, err := s.mariaDB(1)
		if err != nil {
			return nil, err
		}
		dsn, err := testdb.MySQLDSN(maria.DSN()+params, tenants[0])
		if err != nil {
			return nil, err
		}
		db, err := sql.Open("mysql", dsn)
		if err != nil {
			return nil, err
		}
		c := dbClient([]*sql.DB{db}, limit, mariaQuery, queryRow)
		if !held {
			return c, nil
		}
		stmt, err := db.Prepare(mariaQuery) // closed with db
		c.do = func(ctx context.Context, _ int) error {
			var name string
			return stmt.QueryRowContext(ctx, item()).Scan(&name)
		}
		return c, err
	}}
}

// onMariaDatabases makes a contender of open, which gets a DSN. Across a network that has TLS.
func (s *servers) onMariaDatabases(name string, open func(dsn string) (*client, error)) contender {
	return contender{name, func(l load) (*client, error) {
		maria, err := s.mariaDB(l.tenants)
		if err != nil {
			return nil, err
		}
		if l.lag == 0 {
			return open(maria.DSN())
		}
		network, err := link.New(maria.Addr())
		if err != nil {
			return nil, err
		}
		network.LagNew(l.lag)
		c, err := open("tcp(" + network.Addr() + ")/?tls=skip-verify")
		if err != nil {
			network.Stop()
			return nil, err
		}
		c.afterClose(network.Stop)
		return c, nil
	}}
}

// mariaTenants returns the ways to reach many databases with one login.
func (s *servers) mariaTenants() []contender {
	pool := func(opts ...mysql.Option) func(string) (*client, error) {
		return func(dsn string) (*client, error) {
			dialer, err := mysql.NewDialer(dsn, opts...)
			if err != nil {
				return nil, err
			}
			return poolClient(dialer, sharedCap, mariaQuery, queryRow)
		}
	}
	return []contender{
		s.onMariaDatabases(switchingPool, pool(mysql.WithSharedSessions())), s.onMariaDatabases(thisPool, pool()), s.onMariaDatabases(byUse, useClient),
	}
}

// useClient sends USE before each query, on a Conn of one sql.DB.
func useClient(dsn string) (*client, error) {
	dsn, err := testdb.MySQLDSN(dsn, tenants[0])
	if err != nil {
		return nil, err
	}
	db, err := sql.Open("mysql", dsn)
	if err != nil {
		return nil, err
	}
	c := dbClient([]*sql.DB{db}, sharedCap, mariaQuery, queryRow)
	c.do = func(ctx context.Context, tenant int) error {
		conn, err := db.Conn(ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		if _, err := conn.ExecContext(ctx, "USE "+tenants[tenant].Database); err != nil {
			return err
		}
		return conn.QueryRowContext(ctx, mariaQuery, item()).Scan(new(string))
	}
	return c, nil
}
