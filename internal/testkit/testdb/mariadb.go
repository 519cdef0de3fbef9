package testdb

import (
	"context"
	"database/sql"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool"
)

// MariaDB is a MariaDB server that offers TLS.
type MariaDB struct {
	*server
	Admin *sql.DB // root's
}

// StartMariaDB starts a server, with settings such as "max_connections=20".
func StartMariaDB(settings ...string) (*MariaDB, error) {
	daemon, err := Find("mariadbd")
	if err != nil {
		return nil, err
	}
	install, err := Find("mariadb-install-db")
	if err != nil {
		return nil, err
	}
	s, err := newServer("mysql")
	if err != nil {
		return nil, err
	}
	socket := filepath.Join(s.Dir, "socket")
	common := []string{"--no-defaults", "--datadir=" + filepath.Join(s.Dir, "data"), "--tmpdir=" + s.Dir, "--innodb-log-file-size=8M"}
	s.argv = append([]string{daemon}, common...)
	for _, setting := range append([]string{
		"bind-address=127.0.0.1", "port=" + strconv.Itoa(s.Port), "socket=" + socket, "skip-name-resolve",
		"character-set-server=utf8mb4", "innodb-flush-log-at-trx-commit=0",
		"ssl-cert=" + s.CertFile(), "ssl-key=" + s.keyFile(),
	}, settings...) {
		s.argv = append(s.argv, "--"+setting)
	}
	s.quit = syscall.SIGKILL

	db := &MariaDB{server: s}
	if db.Admin, err = sql.Open("mysql", "root@unix("+socket+")/?interpolateParams=true"); err != nil {
		return nil, err
	}
	s.ready = func(ctx context.Context) error { return db.Admin.PingContext(ctx) }
	err = s.start(s.makeCert, func() error {
		return s.setUp(append(append([]string{install}, common...), "--auth-root-authentication-method=normal", "--skip-test-db")...)
	})
	if err == nil {
		_, err = db.Admin.Exec("DROP USER IF EXISTS root@'127.0.0.1', root@'::1'") // they have no password
	}
	return db, err
}

// Stop ends the server and removes its folder.
func (db *MariaDB) Stop() {
	_ = db.Admin.Close()
	db.server.Stop()
}

// DSN names the server, without a login.
func (db *MariaDB) DSN() string { return "tcp(" + db.Addr() + ")/" }

// MySQLDSN adds a login to dsn, for peers.
func MySQLDSN(dsn string, d connectionpool.Details) (string, error) {
	config, err := mysql.ParseDSN(dsn)
	if err != nil {
		return "", err
	}
	config.User, config.Passwd, config.DBName = d.Auth.User, d.Auth.Password, d.Database
	return config.FormatDSN(), nil
}

// Create makes d's user unless it is there, and its database.
func (db *MariaDB) Create(d connectionpool.Details) error {
	name := "`" + strings.ReplaceAll(d.Database, "`", "``") + "`"
	if _, err := db.Admin.Exec("CREATE DATABASE " + name); err != nil {
		return err
	}
	if _, err := db.Admin.Exec("CREATE USER IF NOT EXISTS ?@'%' IDENTIFIED BY ?", d.Auth.User, d.Auth.Password); err != nil {
		return err
	}
	_, err := db.Admin.Exec("GRANT ALL ON "+name+".* TO ?@'%'", d.Auth.User)
	return err
}

// Tenant makes a new user with a database of its own.
func (db *MariaDB) Tenant(t testing.TB) connectionpool.Details {
	t.Helper()
	d := newDetails()
	Require(t, db.Create(d))
	return d
}

// Sessions counts a user's sessions whose statement is like pattern.
func (db *MariaDB) Sessions(t testing.TB, user, pattern string) (n int) {
	t.Helper()
	Require(t, db.Admin.QueryRow(
		"SELECT COUNT(*) FROM information_schema.PROCESSLIST WHERE USER = ? AND COALESCE(INFO, '') LIKE ?",
		user, pattern).Scan(&n))
	return n
}
