package main

import (
	"context"
	"database/sql"

	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/mysql"
)

const mariaQuery = "SELECT name FROM items WHERE id = ?"

func (s *servers) mariaPool(limit int) contender {
	return contender{thisPool, func(load) (*client, error) {
		maria, err := s.mariaDB()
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
		maria, err := s.mariaDB()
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
