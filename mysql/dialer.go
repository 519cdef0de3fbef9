// Package mysql dials MySQL and MariaDB for a connection pool, with
// go-sql-driver/mysql.
//
// A statement that is cancelled is killed on the server too. A transaction that
// a borrower left open is rolled back, and a connection that has turned
// read-only since it was opened is replaced.
package mysql

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/redact"
)

// A Dialer is a [connectionpool.Dialer] for MySQL and MariaDB.
type Dialer struct {
	base                *mysql.Config
	credentials         dialkit.Credentials
	route               func(context.Context, connectionpool.Details) (Route, error)
	afterConnect, reset dialkit.Hook
}

// NewDialer returns a dialer for the server that dsn names, in the form that
// go-sql-driver/mysql accepts, such as "tcp(db.example.com:3306)/?parseTime=true".
//
// The user, password and database always come from the details of a dial, never
// from dsn. A client certificate in its TLS settings is shown for every tenant.
func NewDialer(dsn string, opts ...Option) (*Dialer, error) {
	base, err := parse(dsn)
	if err != nil {
		return nil, fmt.Errorf("mysql: %w", err)
	}
	d := &Dialer{base: base}
	for _, opt := range opts {
		opt(d)
	}
	return d, nil
}

func parse(dsn string) (*mysql.Config, error) {
	config, err := mysql.ParseDSN(dsn)
	if err != nil {
		// The driver quotes what it took for the network, which may be the login.
		if strings.HasPrefix(err.Error(), "default addr for network") {
			err = errors.New("the address must have the form tcp(host:port) or unix(path)")
		}
		return nil, fmt.Errorf("malformed connection string: %w", err)
	}
	config.User, config.Passwd, config.DBName = "", "", ""
	return config, nil
}

// Dial opens a connection. If the server has no room for it, the error matches
// [connectionpool.ErrServerFull].
func (d *Dialer) Dial(ctx context.Context, details connectionpool.Details) (driver.Conn, error) {
	config, err := d.config(ctx, details)
	if err != nil {
		return nil, fmt.Errorf("mysql: %w", redact.Error(err, details.Auth.Password))
	}
	c, err := d.open(ctx, details, config)
	if err != nil {
		return nil, fmt.Errorf("mysql: %w", redact.Error(err, config.Passwd))
	}
	return c, nil
}

func (d *Dialer) config(ctx context.Context, details connectionpool.Details) (config *mysql.Config, err error) {
	var route Route
	if d.route != nil {
		if route, err = d.route(ctx, details); err != nil {
			return nil, fmt.Errorf("routing: %w", err)
		}
	}
	if route.DSN == "" {
		config = d.base.Clone()
	} else if config, err = parse(route.DSN); err != nil {
		return nil, fmt.Errorf("routing: %w", err)
	}

	auth, err := d.credentials.Login(ctx, details)
	if err != nil {
		return nil, err
	}
	config.User, config.Passwd, config.DBName = auth.User, auth.Password, cmp.Or(route.Database, details.Database)
	return config, dialkit.CheckLogin(auth, config.DBName, checkName)
}

func checkName(what, name string) error {
	limit := map[string]int{"user": 128, "database": 64}[what]
	switch n := utf8.RuneCountInString(name); {
	case n > limit:
		return fmt.Errorf("the %s name has %d characters, and the server would cut it to %d", what, n, limit)
	case !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return r > 0xFFFF }):
		return fmt.Errorf("the %s name has a character that is not in utf8mb3, which the server would replace", what)
	case what == "user" && n > 1 && name[0] == '\'' && name[len(name)-1] == '\'':
		return errors.New("the user name is in single quotes, which the server would remove")
	}
	return nil
}

func connect(ctx context.Context, config *mysql.Config) (dialkit.DriverConn, error) {
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, err
	}
	raw, err := connector.Connect(ctx)
	if serverFull(err) {
		return nil, fmt.Errorf("%w: %w", connectionpool.ErrServerFull, err)
	} else if err != nil {
		return nil, err
	}
	return raw.(dialkit.DriverConn), nil
}

func serverFull(err error) bool {
	const tooMany, tooManyForUser, userLimit = 1040, 1203, 1226
	number := errorNumber(err)
	// The last also stands for limits per hour, which making room cannot lift.
	return number == tooMany || number == tooManyForUser ||
		number == userLimit && strings.Contains(err.Error(), "max_user_connections")
}

// errorNumber returns the server's number for err, or 0.
func errorNumber(err error) uint16 {
	if serverErr, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return serverErr.Number
	}
	return 0
}
