// Package postgres dials PostgreSQL for a connection pool, with pgx.
//
// A connection that comes back inside a transaction, or that has turned
// read-only since it was opened, is replaced. Neither check costs a round trip.
// A statement whose context ends is cancelled on the server, and its session is kept.
//
// [WithScope] lets tenants share a database, and [NewDB] gives pgx's own interface.
package postgres

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/pgconfig"
	"github.com/connectionpool/connectionpool/internal/pgwire"
	"github.com/connectionpool/connectionpool/internal/redact"
)

// A Dialer is a [connectionpool.Dialer] for PostgreSQL.
type Dialer struct {
	locator
	router        dialkit.Router[*pgx.ConnConfig]
	scope         func(connectionpool.Details) Scope
	beforeConnect func(context.Context, connectionpool.Details, *pgx.ConnConfig) error
	afterConnect  func(context.Context, connectionpool.Details, *pgx.Conn) error
	resetSession  bool
}

// locator is how a pool learns where each tenant lives.
type locator = lend.Locator[connectionpool.Details]

// NewDialer returns a dialer for the server that connString names, as a URL or
// as key=value pairs in the forms that pgx accepts. If it names several hosts,
// each gets an equal part of the time for a dial, or connect_timeout if that is less.
//
// The user, password and database always come from the details of a dial, never
// from connString, the environment or a password file. A client certificate in
// connString is shown for every tenant.
func NewDialer(connString string, opts ...Option) (*Dialer, error) {
	base, err := parse(connString)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", err)
	}
	d := &Dialer{router: dialkit.Router[*pgx.ConnConfig]{Base: base.Copy, Parse: parse, CheckName: checkName}}
	for _, opt := range opts {
		opt(d)
	}
	if d.scope != nil {
		d.locator = lend.NewLocator(d.locate)
	}
	return d, nil
}

func parse(connString string) (*pgx.ConnConfig, error) {
	config, err := pgconfig.Parse(connString)
	if err == nil {
		config.User, config.Password, config.Database = "", "", ""
	}
	return config, err
}

// Dial opens a connection, which is in its tenant's scope if it has one. If the
// server, the role or the database has no room for it, the error matches
// [connectionpool.ErrServerFull].
func (d *Dialer) Dial(ctx context.Context, details connectionpool.Details) (driver.Conn, error) {
	c := &conn{dialer: d, details: details}
	config, err := c.config(ctx)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", redact.Error(err, details.Auth.Password))
	}
	if err := c.open(ctx, config); err != nil {
		return nil, fmt.Errorf("postgres: %w", redact.Error(err, config.Password))
	}
	return c, nil
}

// scopedCache bounds pgx's caches in a session that is shared, since each switch makes them anew.
const scopedCache = 64

func (c *conn) config(ctx context.Context) (_ *pgx.ConnConfig, err error) {
	d, details := c.dialer, c.details
	if c.scope, err = d.scopeOf(details); err != nil {
		return nil, err
	}
	if c.scope != nil && c.scope.shared {
		details.Database = c.scope.Database
	}
	config, login, err := d.router.Resolve(ctx, details)
	if err != nil {
		return nil, err
	}
	if c.scope != nil && c.scope.shared {
		config.StatementCacheCapacity = min(config.StatementCacheCapacity, scopedCache)
		config.DescriptionCacheCapacity = min(config.DescriptionCacheCapacity, scopedCache)
	}

	setLogin := func() {
		config.User, config.Password, config.Database = login.Auth.User, login.Auth.Password, login.Database
	}
	if setLogin(); d.beforeConnect != nil {
		if err := d.beforeConnect(ctx, details, config); err != nil {
			return nil, fmt.Errorf("before connect: %w", redact.Error(err, login.Auth.Password))
		}
		setLogin()
	}
	return config, nil
}

func (c *conn) open(ctx context.Context, config *pgx.ConnConfig) error {
	shareTimeAmongHosts(ctx, &config.Config)
	c.place = lend.Place{Server: fmt.Sprint(config.Host, ":", config.Port), User: config.User, Database: config.Database}
	c.wire = pgwire.Attach(&config.Config)
	onError := config.OnPgError
	config.OnPgError = func(pg *pgconn.PgConn, err *pgconn.PgError) bool {
		c.noteServerError(err)
		return onError == nil || onError(pg, err)
	}
	raw, err := stdlib.GetConnector(*config).Connect(pgwire.Own(ctx))
	if err != nil {
		c.wire.Abandon()
		return classify(err, c.place)
	}

	c.Conn = raw.(*stdlib.Conn)
	c.pgx, c.pg = c.Conn.Conn(), c.Conn.Conn().PgConn()
	c.opened, c.replica = time.Now(), c.readOnly()
	ready := false
	defer func() { // also if the hook panics
		if !ready {
			_ = c.Close()
		}
	}()
	if c.scope != nil {
		c.visited = make(map[uint64]struct{})
		// Before anything is set, since that would reach the pooler's other clients.
		if err := pgconfig.RefusePooler(ctx, c.pg); err != nil {
			return fmt.Errorf("a scope is unsafe here: %w", err)
		}
		if err := c.enterScope(ctx, false); err != nil {
			return err
		}
	}
	err = c.runHook(ctx)
	ready = err == nil
	return err
}

// shareTimeAmongHosts keeps a host that is silent from using up the whole dial.
// A name can stand for several, so they are looked up here, and only here.
func shareTimeAmongHosts(ctx context.Context, config *pgconn.Config) {
	deadline, limited := ctx.Deadline()
	if !limited {
		return
	}
	type answer struct {
		addresses []string
		err       error
	}
	answers, places := make(map[string]answer), make(map[string]bool)
	for _, host := range append([]*pgconn.FallbackConfig{{Host: config.Host, Port: config.Port}}, config.Fallbacks...) {
		if network, path := pgconn.NetworkAddress(host.Host, host.Port); network == "unix" {
			places[path] = true
			continue
		}
		a, known := answers[host.Host]
		if !known {
			a.addresses, a.err = config.LookupFunc(ctx, host.Host)
			answers[host.Host] = a
		}
		for _, address := range a.addresses {
			places[fmt.Sprint(address, " ", host.Port)] = true
		}
	}
	config.LookupFunc = func(_ context.Context, host string) ([]string, error) {
		return answers[host].addresses, answers[host].err
	}
	if len(places) > 1 {
		if part := time.Until(deadline) / time.Duration(len(places)); config.ConnectTimeout == 0 || part < config.ConnectTimeout {
			config.ConnectTimeout = part
		}
	}
}

func checkName(what, name string) error {
	const limit = 63
	if len(name) > limit {
		return fmt.Errorf("the %s name has %d bytes, and the server would cut it to %d", what, len(name), limit)
	}
	return nil
}

func classify(err error, place lend.Place) error {
	if connectErr, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		connectErr.Config.Password = "" // it is this dial's copy
	}
	if limit, met := limitMet(err, place); met {
		return dialkit.Full(limit, err)
	}
	return err
}

// limitMet returns the limit that a dial to place has met, if err reports one.
func limitMet(err error, place lend.Place) (limit lend.Place, met bool) {
	const tooManyConnections, protocolViolation = "53300", "08P01"
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	// PgBouncer has one code for all of its errors.
	bouncer := ok && pgErr.Code == protocolViolation &&
		(strings.HasPrefix(pgErr.Message, "no more connections allowed") || strings.HasPrefix(pgErr.Message, "client connections exceeded"))
	if !bouncer && (!ok || pgErr.Code != tooManyConnections) {
		return limit, false
	}
	// The server's message may be translated, but not the name of the function that gave it.
	limit.Server = place.Server
	switch {
	case pgErr.Routine == "InitializeSessionUserId", bouncer && strings.Contains(pgErr.Message, "max_user"):
		limit.User = place.User
	case pgErr.Routine == "CheckMyDatabase", bouncer && strings.Contains(pgErr.Message, "max_db"):
		limit.Database = place.Database
	}
	return limit, true
}
