package main

import (
	"database/sql"
	"errors"
	"fmt"
	"regexp"

	driver "github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/mysql"
)

type mariaSite struct{ *testdb.MySQL }

func startMariaDB() (site, error) {
	_ = driver.SetLogger(new(driver.NopLogger))                            // it would report every broken link
	server, err := testdb.StartMariaDB("innodb-flush-log-at-trx-commit=2") // so that a commit outlives the process
	if err != nil {
		return nil, err
	}
	s := mariaSite{server}
	for _, d := range s.tenants() {
		err = errors.Join(err, server.Create(d), makeTables(s, d, tables))
	}
	if err != nil {
		s.stop()
	}
	return s, err
}

var placeholder = regexp.MustCompile(`\$\d`)

func (mariaSite) String() string              { return "MariaDB" }
func (mariaSite) sql(statement string) string { return placeholder.ReplaceAllString(statement, "?") }
func (mariaSite) ownFaults() []fault          { return nil }
func (s mariaSite) addr() string              { return s.Addr() }
func (s mariaSite) restart() error            { return s.Restart() }
func (s mariaSite) stop()                     { s.Stop() }

// tenants ends with some that have one login, and so share sessions.
func (mariaSite) tenants() []connectionpool.Details {
	all := withOwnDatabases()
	for i := range 2 * ofEachScope {
		all = append(all, connectionpool.Details{Auth: shared.Auth, Database: fmt.Sprint("shared", i)})
	}
	return all
}

func (mariaSite) stray(connectionpool.Details) string { return "" }

// doom fails as the loser of a deadlock does.
func (mariaSite) doom() string { return "BEGIN NOT ATOMIC ROLLBACK; SIGNAL SQLSTATE '40001'; END" }

// stormed is one that shares sessions, so that a KILL could reach another tenant's statement.
func (mariaSite) stormed() int { return ownDatabases }

func (mariaSite) dialer(addr string) (connectionpool.Dialer, error) {
	return mysql.NewDialer("tcp("+addr+")/", mysql.WithSharedSessions())
}

func (s mariaSite) open(d connectionpool.Details) (*sql.DB, error) {
	dsn, err := testdb.MySQLDSN(s.DSN(), d)
	if err != nil {
		return nil, err
	}
	return sql.Open("mysql", dsn)
}

func (s mariaSite) running(pattern string) (n int, err error) {
	err = s.Admin.QueryRow("SELECT COUNT(*) FROM information_schema.PROCESSLIST WHERE INFO LIKE ?", pattern).Scan(&n)
	return n, err
}

func (s mariaSite) killSessions() (err error) {
	for _, d := range s.tenants() {
		_, killErr := s.Admin.Exec("KILL USER ?", d.Auth.User)
		err = errors.Join(err, killErr)
	}
	return err
}

func (s mariaSite) setPassword(auth connectionpool.Auth) error {
	_, err := s.Admin.Exec("ALTER USER ?@'%' IDENTIFIED BY ?", auth.User, auth.Password)
	return err
}
