package testdb

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"syscall"

	"github.com/connectionpool/connectionpool"
)

// PgBouncer stands before every database of a cluster, in transaction mode.
type PgBouncer struct{ *server }

// StartPgBouncer starts one that admits auth, with settings such as "max_user_connections=20".
func (pg *Postgres) StartPgBouncer(auth connectionpool.Auth, settings ...string) (*PgBouncer, error) {
	program, err := Find("pgbouncer")
	if err != nil {
		return nil, err
	}
	s, err := newServer("postgres")
	if err != nil {
		return nil, err
	}
	s.argv, s.quit = []string{program, "pgbouncer.ini"}, syscall.SIGKILL
	s.ready = func(ctx context.Context) error {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", s.Addr())
		if err != nil {
			return err
		}
		return conn.Close()
	}
	database := fmt.Sprintf("* = host=127.0.0.1 port=%d", pg.Port)
	if i := slices.IndexFunc(settings, func(s string) bool { return strings.HasPrefix(s, "connect_query=") }); i >= 0 {
		database += " " + settings[i] // it is a setting of the database's
		settings = slices.Concat(settings[:i], settings[i+1:])
	}
	config := strings.Join(append([]string{
		"[databases]", database,
		"[pgbouncer]", "listen_addr=127.0.0.1", fmt.Sprintf("listen_port=%d", s.Port), "unix_socket_dir=",
		"pool_mode=transaction", "auth_type=scram-sha-256", "auth_file=users.txt",
		"log_connections=0", "log_disconnections=0",
	}, settings...), "\n")
	return &PgBouncer{s}, s.start(func() error {
		return errors.Join(s.write("pgbouncer.ini", config+"\n"), s.write("users.txt", fmt.Sprintf("%q %q\n", auth.User, auth.Password)))
	})
}

// ConnString names the bouncer, without a login or TLS.
func (b *PgBouncer) ConnString() string { return PostgresConnString(b.Port) }
