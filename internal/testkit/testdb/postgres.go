package testdb

import (
	"context"
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"encoding/base64"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	_ "github.com/jackc/pgx/v5/stdlib" // registers "pgx"

	"github.com/connectionpool/connectionpool"
)

// Postgres is a PostgreSQL cluster that asks tenants for SCRAM, and offers TLS.
type Postgres struct {
	*server
	Admin *sql.DB // the superuser's
}

// StartPostgres starts a cluster, with settings such as "max_connections=20".
func StartPostgres(settings ...string) (*Postgres, error) {
	initdb, err := Find("initdb")
	if err != nil {
		return nil, err
	}
	pg, err := newPostgres(filepath.Dir(initdb), settings...)
	if err != nil {
		return nil, err
	}
	return pg, pg.start(pg.makeCert, func() error {
		return pg.setUp(initdb, "-D", pg.data(), "-U", "postgres", "-E", "UTF8", "--no-locale", "--no-sync",
			"--auth-local=trust", "--auth-host=scram-sha-256")
	})
}

func (pg *Postgres) data() string { return filepath.Join(pg.Dir, "data") }

func newPostgres(programs string, settings ...string) (*Postgres, error) {
	s, err := newServer("postgres")
	if err != nil {
		return nil, err
	}
	pg := &Postgres{server: s}
	s.argv = []string{filepath.Join(programs, "postgres"), "-D", pg.data(), "-p", strconv.Itoa(s.Port), "-k", s.Dir}
	for _, setting := range append([]string{
		"listen_addresses=127.0.0.1", "fsync=off", "ssl=on", "ssl_cert_file=" + s.CertFile(), "ssl_key_file=" + s.keyFile(),
	}, settings...) {
		s.argv = append(s.argv, "-c", setting)
	}
	s.quit = syscall.SIGQUIT

	// Only the server's account and root can reach the socket that is trusted.
	pg.Admin, err = sql.Open("pgx", fmt.Sprintf("host=%s port=%d user=postgres dbname=postgres", s.Dir, s.Port))
	s.ready = func(ctx context.Context) error { return pg.Admin.PingContext(ctx) }
	return pg, err
}

// Stop ends the cluster and removes its folder.
func (pg *Postgres) Stop() {
	_ = pg.Admin.Close()
	pg.server.Stop()
}

// ConnString names the server, without a login or TLS.
func (pg *Postgres) ConnString() string { return PostgresConnString(pg.Port) }

// PostgresConnString names a port on loopback, without a login or TLS.
func PostgresConnString(port int) string {
	return fmt.Sprintf("host=127.0.0.1 port=%d sslmode=disable", port)
}

// PostgresDSN adds a login to connString, for peers and for DriverDialer.
func PostgresDSN(connString string, d connectionpool.Details) string {
	escape := strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace
	return fmt.Sprintf("%s user='%s' password='%s' dbname='%s'",
		connString, escape(d.Auth.User), escape(d.Auth.Password), escape(d.Database))
}

// SetPassword changes a role's password.
func (pg *Postgres) SetPassword(auth connectionpool.Auth) error {
	_, err := pg.Admin.Exec("ALTER ROLE " + pgx.Identifier{auth.User}.Sanitize() +
		" PASSWORD '" + strings.ReplaceAll(auth.Password, "'", "''") + "'")
	return err
}

// Create makes d's role unless it is there, and its database.
func (pg *Postgres) Create(d connectionpool.Details) error {
	role := pgx.Identifier{d.Auth.User}.Sanitize()
	if _, err := pg.Admin.Exec("CREATE ROLE " + role + " LOGIN"); err == nil {
		if err := pg.SetPassword(d.Auth); err != nil {
			return err
		}
	}
	var version int
	if err := pg.Admin.QueryRow("SHOW server_version_num").Scan(&version); err != nil {
		return err
	}
	create := "CREATE DATABASE " + pgx.Identifier{d.Database}.Sanitize() + " OWNER " + role
	if version >= 150000 {
		create += " STRATEGY file_copy" // much the faster for small databases
	}
	_, err := pg.Admin.Exec(create)
	return err
}

// Tenant makes a new role with a database of its own. Its logins are quick.
func (pg *Postgres) Tenant(t testing.TB) connectionpool.Details {
	t.Helper()
	d := newDetails()
	Require(t, pg.Create(d))
	verifier, err := quickVerifier(d.Auth.Password)
	Require(t, err)
	Require(t, pg.SetPassword(connectionpool.Auth{User: d.Auth.User, Password: verifier}))
	return d
}

// quickVerifier returns what the server stores for an ASCII password, with the fewest rounds of hashing
// that lib/pq accepts. The usual 4,096 are most of a dial under the race detector.
func quickVerifier(password string) (string, error) {
	const rounds = 1000
	salt := []byte(rand.Text())
	salted, err := pbkdf2.Key(sha256.New, password, salt, rounds, sha256.Size)
	key := func(name string) []byte {
		mac := hmac.New(sha256.New, salted)
		mac.Write([]byte(name))
		return mac.Sum(nil)
	}
	stored, encode := sha256.Sum256(key("Client Key")), base64.StdEncoding.EncodeToString
	return fmt.Sprintf("SCRAM-SHA-256$%d:%s$%s:%s", rounds, encode(salt), encode(stored[:]), encode(key("Server Key"))), err
}

// Sessions counts a user's sessions whose statement is like pattern.
func (pg *Postgres) Sessions(t testing.TB, user, pattern string) (n int) {
	t.Helper()
	Require(t, pg.Admin.QueryRow(
		"SELECT count(*) FROM pg_stat_activity WHERE usename = $1 AND query LIKE $2", user, pattern).Scan(&n))
	return n
}

// Running counts a user's statements that are like pattern and have not ended.
func (pg *Postgres) Running(t testing.TB, user, pattern string) (n int) {
	t.Helper()
	Require(t, pg.Admin.QueryRow(
		"SELECT count(*) FROM pg_stat_activity WHERE usename = $1 AND query LIKE $2 AND state = 'active'", user, pattern).Scan(&n))
	return n
}

// StartReplica starts a streaming replica of pg, which from then on commits only what the replica has.
func (pg *Postgres) StartReplica() (*Postgres, error) {
	backup, err := Find("pg_basebackup")
	if err != nil {
		return nil, err
	}
	replica, err := newPostgres(filepath.Dir(pg.argv[0]))
	if err != nil {
		return nil, err
	}
	if err := replica.start(replica.makeCert, func() error {
		return replica.setUp(backup, "-D", replica.data(), "-h", pg.Dir, "-p", strconv.Itoa(pg.Port), "-U", "postgres",
			"--write-recovery-conf", "--checkpoint=fast", "--no-sync")
	}); err != nil {
		return nil, err
	}
	return replica, pg.Set("synchronous_standby_names", "*")
}

// Set changes a setting of the whole server.
func (pg *Postgres) Set(name, value string) error {
	_, err := pg.Admin.Exec("ALTER SYSTEM SET " + name + " = '" + value + "'")
	if err == nil {
		_, err = pg.Admin.Exec("SELECT pg_reload_conf()")
	}
	return err
}

// Promote makes a replica take writes.
func (pg *Postgres) Promote() error {
	_, err := pg.Admin.Exec("SELECT pg_promote()")
	if err == nil {
		err = pg.Set("synchronous_standby_names", "")
	}
	return err
}

var lastTenant atomic.Int64

func newDetails() connectionpool.Details {
	n := strconv.FormatInt(lastTenant.Add(1), 10)
	return connectionpool.Details{Auth: connectionpool.Auth{User: "user" + n, Password: "secret" + n}, Database: "db" + n}
}
