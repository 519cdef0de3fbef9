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
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/pgconfig"
	"github.com/connectionpool/connectionpool/internal/pgsession"
	"github.com/connectionpool/connectionpool/internal/redact"
)

// A Dialer is a [connectionpool.Dialer] for PostgreSQL.
type Dialer struct {
	locator
	details          connectionpool.Details
	router           dialkit.Router[*pgx.ConnConfig]
	scope            func(connectionpool.Details) Scope
	transactionScope func(context.Context, connectionpool.Details) Scope
	beforeConnect    func(context.Context, connectionpool.Details, *pgx.ConnConfig) error
	sessions         *pgsession.Options
}

// locator is how a pool learns where each tenant lives.
type locator = lend.Locator[connectionpool.Details]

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
	case d.transactionScope != nil || d.scope != nil:
		d.locator, d.sessions.Locate = lend.NewLocator(d.locate), d.locate
	}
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

// Dial opens a connection, which is in its tenant's scope if it has one. If the server, the
// role or the database has no room for it, the error matches [connectionpool.ErrServerFull].
// If the database or the scope's first schema is not there, it matches [connectionpool.ErrUnknownTenant].
func (d *Dialer) Dial(ctx context.Context, details connectionpool.Details) (driver.Conn, error) {
	placement, config, err := d.resolve(ctx, details)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", redact.Error(err, details.Auth.Password))
	}
	session, err := pgsession.Open(ctx, d.sessions, details, placement, config)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", redact.Error(err, config.Password))
	}
	return session, nil
}

// resolve returns where a dial is to go.
func (d *Dialer) resolve(ctx context.Context, details connectionpool.Details) (p lend.Placement, _ *pgx.ConnConfig, err error) {
	if p = lend.PlacementIn(ctx); p.Scope == "" && d.sessions.Locate != nil { // the dialer is wrapped, or is used without a pool
		use := p.Use
		if p, _, err = d.locate(ctx, details, use != lend.Ordinary); err != nil {
			return p, nil, err
		}
		p.Use = use
	}
	details.Database = cmp.Or(p.SharedDatabase, details.Database)
	config, login, err := d.router.Resolve(ctx, details)
	if err != nil {
		return p, nil, err
	}
	setLogin := func() {
		config.User, config.Password, config.Database = login.Auth.User, login.Auth.Password, login.Database
	}
	setLogin()
	if d.beforeConnect != nil {
		if err := d.beforeConnect(ctx, details, config); err != nil {
			return p, nil, fmt.Errorf("before connect: %w", redact.Error(err, login.Auth.Password))
		}
		setLogin()
	}
	return p, config, nil
}

func checkName(what, name string) error {
	const limit = 63
	if len(name) > limit {
		return fmt.Errorf("the %s name has %d bytes, and the server would cut it to %d", what, len(name), limit)
	}
	return nil
}
