// Package postgres dials PostgreSQL for a connection pool, with pgx.
//
// A connection that comes back inside a transaction, or that has turned
// read-only since it was opened, is replaced. Neither check costs a round trip.
package postgres

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/redact"
)

// A Dialer is a [connectionpool.Dialer] for PostgreSQL.
type Dialer struct {
	base         *pgx.ConnConfig
	credentials  dialkit.Credentials
	route        func(context.Context, connectionpool.Details) (Route, error)
	afterConnect func(context.Context, connectionpool.Details, *pgx.Conn) error
	resetSession bool
}

// NewDialer returns a dialer for the server that connString names, as a URL or
// as key=value pairs in the forms that pgx accepts.
//
// The user, password and database always come from the details of a dial, never
// from connString, the environment or a password file. A client certificate in
// connString is shown for every tenant.
func NewDialer(connString string, opts ...Option) (*Dialer, error) {
	base, err := parse(connString)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", err)
	}
	d := &Dialer{base: base}
	for _, opt := range opts {
		opt(d)
	}
	return d, nil
}

func parse(connString string) (*pgx.ConnConfig, error) {
	config, err := pgx.ParseConfig(connString)
	if err != nil {
		// pgx quotes the string, and in a malformed one it can miss the password.
		var parseErr *pgconn.ParseConfigError
		if errors.As(err, &parseErr) {
			parseErr.ConnString = ""
		}
		return nil, errors.New("malformed connection string: " + strings.TrimPrefix(err.Error(), "cannot parse ``: "))
	}
	config.User, config.Password, config.Database = "", "", ""
	return config, nil
}

// Dial opens a connection. If the server has no room for it, the error matches
// [connectionpool.ErrServerFull].
func (d *Dialer) Dial(ctx context.Context, details connectionpool.Details) (driver.Conn, error) {
	config, err := d.config(ctx, details)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", redact.Error(err, details.Auth.Password))
	}
	raw, err := stdlib.GetConnector(*config).Connect(ctx)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", redact.Error(classify(err), config.Password))
	}

	c := newConn(raw.(*stdlib.Conn), d, details)
	primed := false
	defer func() { // also if the hook panics
		if !primed {
			_ = c.Close()
		}
	}()
	if err := c.prime(ctx); err != nil {
		return nil, fmt.Errorf("postgres: after connect: %w", redact.Error(err, config.Password))
	}
	primed = true
	return c, nil
}

func (d *Dialer) config(ctx context.Context, details connectionpool.Details) (config *pgx.ConnConfig, err error) {
	var route Route
	if d.route != nil {
		if route, err = d.route(ctx, details); err != nil {
			return nil, fmt.Errorf("routing: %w", err)
		}
	}
	if route.ConnString == "" {
		config = d.base.Copy()
	} else if config, err = parse(route.ConnString); err != nil {
		return nil, fmt.Errorf("routing: %w", err)
	}

	auth, err := d.credentials.Login(ctx, details)
	if err != nil {
		return nil, err
	}
	config.User, config.Password, config.Database = auth.User, auth.Password, cmp.Or(route.Database, details.Database)
	return config, dialkit.CheckLogin(auth, config.Database, checkName)
}

func checkName(what, name string) error {
	const limit = 63
	if len(name) > limit {
		return fmt.Errorf("the %s name has %d bytes, and the server would cut it to %d", what, len(name), limit)
	}
	return nil
}

func classify(err error) error {
	var connectErr *pgconn.ConnectError
	if errors.As(err, &connectErr) {
		connectErr.Config.Password = "" // it is this dial's copy
	}
	if serverFull(err) {
		return fmt.Errorf("%w: %w", connectionpool.ErrServerFull, err)
	}
	return err
}

func serverFull(err error) bool {
	const tooManyConnections, protocolViolation = "53300", "08P01"
	var pgErr *pgconn.PgError
	if !errors.As(err, &pgErr) {
		return false
	}
	// PgBouncer has one code for all of its errors.
	return pgErr.Code == tooManyConnections ||
		pgErr.Code == protocolViolation && strings.HasPrefix(pgErr.Message, "no more connections allowed")
}
