// Package postgres dials PostgreSQL for a connection pool, with pgx.
//
// A connection that comes back inside a transaction, or that has turned
// read-only since it was opened, is replaced. Neither check costs a round trip.
// A statement whose context ends is cancelled on the server, and its session is
// cleared and kept. Behind a pooler such as PgBouncer it is closed.
//
// [WithScope] and [WithTransactionScope] let tenants share a database, and [NewDB]
// gives pgx's own interface.
package postgres

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/pgconfig"
	"github.com/connectionpool/connectionpool/internal/redact"
	"github.com/connectionpool/connectionpool/postgres/internal/pgsession"
)

// A Dialer is a [connectionpool.Dialer] for PostgreSQL.
type Dialer struct {
	link
	details          connectionpool.Details
	router           dialkit.Router[*pgx.ConnConfig]
	scope            func(connectionpool.Details) Scope
	transactionScope func(context.Context, connectionpool.Details) Scope
	beforeConnect    func(context.Context, connectionpool.Details, *pgx.ConnConfig) error
	sessions         *pgsession.Options
}

// link is how a pool finds the dialer's backend.
type link = backend.Link[connectionpool.Details]

// server is that backend. It is a type of its own so that its methods stay out of the dialer's API.
type server struct{ *Dialer }

// NewDialer returns a dialer for the server that connString names, as a URL or
// as key=value pairs in the forms that pgx accepts. If it names several hosts,
// each gets an equal part of the time for a dial, or connect_timeout if that is less.
//
// The user, password and database always come from the details of a dial, never from
// connString, the environment or a password file: see [Dialer.Details]. A client
// certificate in connString is shown for every tenant.
func NewDialer(connString string, opts ...Option) (*Dialer, error) {
	base, err := parse(connString)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", err)
	}
	d := &Dialer{sessions: new(pgsession.Options)}
	d.details.Auth.User, d.details.Auth.Password, d.details.Database = pgconfig.Login(connString, base)
	d.router = dialkit.Router[*pgx.ConnConfig]{Base: base.Copy, Parse: parse, CheckName: checkName, HasLogin: d.details.Auth.User != ""}
	for _, opt := range opts {
		opt(d)
	}
	switch {
	case d.transactionScope != nil && d.scope != nil:
		return nil, errors.New("postgres: WithScope and WithTransactionScope cannot be combined")
	case d.transactionScope != nil && d.sessions.ResetSession:
		return nil, errors.New("postgres: WithSessionReset cannot be combined with WithTransactionScope, which clears each session by itself")
	}
	d.link = backend.NewLink(d, server{d})
	return d, nil
}

// Details returns the login and the database in the dialer's connection string. The pool
// uses them only for calls that pass them.
func (d *Dialer) Details() connectionpool.Details { return d.details }

// poolParams says what takes the place of each of pgxpool's parameters.
var poolParams = map[string]string{
	"pool_max_conns":                "Config.MaxConnections",
	"pool_min_conns":                "SetMinConnections",
	"pool_min_idle_conns":           "SetMinConnections",
	"pool_max_conn_lifetime":        "Config.MaxLifetime",
	"pool_max_conn_lifetime_jitter": "Config.MaxLifetime, which has its own jitter",
	"pool_max_conn_idle_time":       "Config.IdleTimeout",
	"pool_health_check_period":      "Config.HealthCheckInterval",
	"pool_ping_timeout":             "Config.DialTimeout",
}

func parse(connString string) (*pgx.ConnConfig, error) {
	config, err := pgconfig.Parse(connString)
	if err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(config.RuntimeParams)) {
		if instead, isPgxpools := poolParams[name]; isPgxpools {
			return nil, fmt.Errorf("the connection string has %s, which is pgxpool's: remove it, and use %s", name, instead)
		}
	}
	return config, nil
}

// Dial opens a connection. If the server, the role or the database has no room for it, the error matches [connectionpool.ErrServerFull].
// If the database or the scope's first schema is not there, it matches [connectionpool.ErrUnknownTenant].
//
// A dialer with scopes works only through a pool that was given the dialer itself, a type that embeds it, or the
// result of [connectionpool.WrapDriver]. Its connections refuse every other statement.
func (d *Dialer) Dial(ctx context.Context, details connectionpool.Details) (driver.Conn, error) {
	return backend.Dial(ctx, server{d}, details)
}

func (d server) Open(ctx context.Context, details connectionpool.Details, at backend.Location) (backend.Session, error) {
	config, err := d.resolve(ctx, details, at)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", redact.Error(err, details.Auth.Password))
	}
	session, err := pgsession.Open(ctx, d.sessions, details, at, config)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", redact.Error(err, config.Password))
	}
	return session, nil
}

// resolve returns the config of a dial.
func (d *Dialer) resolve(ctx context.Context, details connectionpool.Details, at backend.Location) (*pgx.ConnConfig, error) {
	details.Database = cmp.Or(at.SharedDatabase, details.Database)
	config, login, err := d.router.Resolve(ctx, details)
	if err != nil {
		return nil, err
	}
	setLogin := func() {
		config.User, config.Password, config.Database = login.Auth.User, login.Auth.Password, login.Database
	}
	setLogin()
	if d.beforeConnect != nil {
		if err := d.beforeConnect(ctx, details, config); err != nil {
			return nil, fmt.Errorf("before connect: %w", redact.Error(err, login.Auth.Password))
		}
		setLogin()
	}
	return config, nil
}

func checkName(what, name string) error {
	const limit = 63
	if len(name) > limit {
		return fmt.Errorf("the %s name has %d bytes, and the server would cut it to %d", what, len(name), limit)
	}
	return nil
}
