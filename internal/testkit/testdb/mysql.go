package testdb

import (
	"context"
	"database/sql"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool"
)

// MySQL is a MySQL or MariaDB server that offers TLS.
type MySQL struct {
	*server
	Admin   *sql.DB // root's
	MariaDB bool
}

// StartMySQL starts the MySQL program that $MYSQLD names, or else MariaDB, with
// settings such as "max_connections=20".
func StartMySQL(settings ...string) (*MySQL, error) {
	daemon := os.Getenv("MYSQLD")
	if daemon == "" {
		return StartMariaDB(settings...)
	}
	// The X protocol would listen on a fixed port.
	return new(MySQL).start(daemon, []string{daemon, "--initialize-insecure"}, append([]string{"mysqlx=off", "skip-log-bin"}, settings...))
}

// StartMariaDB starts MariaDB, even if $MYSQLD is set.
func StartMariaDB(settings ...string) (*MySQL, error) {
	daemon, err := Find("mariadbd")
	if err != nil {
		return nil, err
	}
	install, err := Find("mariadb-install-db")
	if err != nil {
		return nil, err
	}
	const small = "innodb-log-file-size=8M"
	return (&MySQL{MariaDB: true}).start(daemon,
		[]string{install, "--auth-root-authentication-method=normal", "--skip-test-db", "--" + small}, append([]string{small}, settings...))
}

func (m *MySQL) start(daemon string, install, settings []string) (*MySQL, error) {
	s, err := newServer("mysql")
	if err != nil {
		return nil, err
	}
	socket := filepath.Join(s.Dir, "socket")
	common := []string{"--no-defaults", "--datadir=" + filepath.Join(s.Dir, "data"), "--tmpdir=" + s.Dir}
	s.argv = append([]string{daemon}, common...)
	for _, setting := range append([]string{
		"bind-address=127.0.0.1", "port=" + strconv.Itoa(s.Port), "socket=" + socket, "skip-name-resolve",
		"character-set-server=utf8mb4", "innodb-flush-log-at-trx-commit=0",
		"ssl-cert=" + s.CertFile(), "ssl-key=" + s.keyFile(),
	}, settings...) {
		s.argv = append(s.argv, "--"+setting)
	}
	s.quit = syscall.SIGKILL

	m.server = s
	m.Admin, err = sql.Open("mysql", "root@unix("+socket+")/?interpolateParams=true")
	if err != nil {
		return nil, err
	}
	s.ready = func(ctx context.Context) error { return m.Admin.PingContext(ctx) }
	err = s.start(s.makeCert, func() error { return s.setUp(slices.Concat(install[:1], common, install[1:])...) })
	if err == nil {
		_, err = m.Admin.Exec("DROP USER IF EXISTS root@'127.0.0.1', root@'::1'") // they have no password
	}
	return m, err
}

// Stop ends the server and removes its folder.
func (m *MySQL) Stop() {
	_ = m.Admin.Close()
	m.server.Stop()
}

// DSN names the server, without a login.
func (m *MySQL) DSN() string { return "tcp(" + m.Addr() + ")/" }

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
func (m *MySQL) Create(d connectionpool.Details) error {
	name := "`" + strings.ReplaceAll(d.Database, "`", "``") + "`"
	if _, err := m.Admin.Exec("CREATE DATABASE " + name); err != nil {
		return err
	}
	if _, err := m.Admin.Exec("CREATE USER IF NOT EXISTS ?@'%' IDENTIFIED BY ?", d.Auth.User, d.Auth.Password); err != nil {
		return err
	}
	// Older drivers take a ? in the name for a placeholder.
	_, err := m.Admin.Exec("GRANT ALL ON " + name + ".* TO `" + strings.ReplaceAll(d.Auth.User, "`", "``") + "`@'%'")
	return err
}

// Tenant makes a new user with a database of its own.
func (m *MySQL) Tenant(t testing.TB) connectionpool.Details {
	t.Helper()
	d := newDetails()
	Require(t, m.Create(d))
	return d
}

// Sessions counts a user's sessions whose statement is like pattern.
func (m *MySQL) Sessions(t testing.TB, user, pattern string) (n int) {
	t.Helper()
	Require(t, m.Admin.QueryRow(
		"SELECT COUNT(*) FROM information_schema.PROCESSLIST WHERE USER = ? AND COALESCE(INFO, '') LIKE ?",
		user, pattern).Scan(&n))
	return n
}

// Kill ends a user's sessions.
func (m *MySQL) Kill(t testing.TB, user string) {
	t.Helper()
	var ids string
	Require(t, m.Admin.QueryRow("SELECT GROUP_CONCAT(ID) FROM information_schema.PROCESSLIST WHERE USER = ?", user).Scan(&ids))
	for id := range strings.SplitSeq(ids, ",") {
		_, err := m.Admin.Exec("KILL CONNECTION " + id)
		Require(t, err)
	}
}
