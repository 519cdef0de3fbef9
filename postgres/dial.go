package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/pgconfig"
	"github.com/connectionpool/connectionpool/internal/pgwire"
	"github.com/connectionpool/connectionpool/internal/redact"
)

// scopedCache bounds pgx's caches in a session that is shared, since each switch makes them anew.
const scopedCache = 64

// takePlacement gives c the scope that its dial is for.
func (c *conn) takePlacement(ctx context.Context) (p lend.Placement, err error) {
	p = lend.PlacementIn(ctx)
	c.canSwitch = p.SharedDatabase != "" && !p.Migration
	if p.Scope == "" { // the dialer is wrapped, or is used without a pool
		p, _, err = c.dialer.locate(ctx, c.details, false)
	}
	switch {
	case err != nil:
	case p.Scope == perTransaction:
		c.transactionScope = &transactionScope{database: p.SharedDatabase}
	default:
		if s := decodeScope(p.Scope); !s.isZero() || p.SharedDatabase != "" {
			c.sessionScope = &sessionScope{scope: s}
		}
	}
	return p, err
}

func (c *conn) config(ctx context.Context) (*pgx.ConnConfig, error) {
	placement, err := c.takePlacement(ctx)
	if err != nil {
		return nil, err
	}
	d, details := c.dialer, c.details
	details.Database = cmp.Or(placement.SharedDatabase, details.Database)
	config, login, err := d.router.Resolve(ctx, details)
	if err != nil {
		return nil, err
	}
	if placement.SharedDatabase != "" && (c.sessionScope != nil || c.transactionScope != nil && c.canSwitch) {
		config.StatementCacheCapacity = min(config.StatementCacheCapacity, scopedCache)
		config.DescriptionCacheCapacity = min(config.DescriptionCacheCapacity, scopedCache)
	}
	if c.transactionScope != nil && c.canSwitch {
		c.details = details // the session is no one tenant's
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
	if placement.Migration && c.sessionScope != nil {
		c.sessionScope.addStartupParams(config.RuntimeParams) // so that RESET leads back to the scope
	}
	return config, nil
}

func (c *conn) open(ctx context.Context, config *pgx.ConnConfig) error {
	shareTimeAmongHosts(ctx, &config.Config)
	if err := c.connect(ctx, config.Copy()); err != nil {
		return err
	}
	// Its query mode was chosen before it was known to lead to a pooler.
	if t := c.transactionScope; t != nil && c.pooled && t.modeOfPgx != pgx.QueryExecModeCacheDescribe {
		_ = c.Close()
		if err := c.connect(ctx, config.Copy()); err != nil {
			return err
		}
	}

	ready := false
	defer func() { // also if the hook panics
		if !ready {
			_ = c.Close()
		}
	}()
	err := c.setUp(ctx, config)
	if errors.Is(err, lend.ErrRefused) && c.canSwitch {
		c.refusal, err = fmt.Errorf("postgres: %w", err), nil // the session can still serve the other tenants of its database
	}
	ready = err == nil
	return err
}

// connect opens the socket and logs in, and finds out whether it leads to a pooler.
func (c *conn) connect(ctx context.Context, config *pgx.ConnConfig) error {
	if c.transactionScope != nil {
		c.transactionScope.chooseMode(config, c.pooled)
	}
	c.place = lend.Place{Server: fmt.Sprint(config.Host, ":", config.Port), User: config.User, Database: config.Database}
	c.wire, c.bypassesWire = pgwire.Attach(&config.Config), config.DefaultQueryExecMode == pgx.QueryExecModeExec
	if config.Tracer != nil {
		config.Tracer = tracer{multitracer.New(config.Tracer), c.wire}
	}
	var own atomic.Pointer[pgconn.PgConn] // other connections may be made from a copy of config
	onError := config.OnPgError
	config.OnPgError = func(pg *pgconn.PgConn, err *pgconn.PgError) bool {
		if pg == own.Load() {
			c.noteServerError(err)
		}
		return onError == nil || onError(pg, err)
	}
	raw, err := stdlib.GetConnector(*config).Connect(ctx)
	if err != nil {
		c.wire.Abandon()
		return c.classify(err)
	}

	c.wire.Connected()
	c.Conn = raw.(*stdlib.Conn)
	c.pgx, c.pg = c.Conn.Conn(), c.Conn.Conn().PgConn()
	own.Store(c.pg)
	c.lastCalls = findLastCalls(c.pg)
	c.opened, c.replica = time.Now(), c.readOnly()
	c.pooled, err = pgconfig.IsPooled(ctx, c.pg)
	if err != nil {
		_ = c.Close()
		return c.classify(err)
	}
	return nil
}

var errScopeBehindPooler = fmt.Errorf("a session's scope is unsafe here: %w, or use WithTransactionScope for all but WithDB", pgconfig.ErrPooler)

// setUp sets the scope of a new session, and runs the hook.
func (c *conn) setUp(ctx context.Context, config *pgx.ConnConfig) error {
	defer func() { c.authorization = c.pg.ParameterStatus("session_authorization") }()
	switch {
	case c.transactionScope != nil:
		return c.prepareForTransactions(ctx, config.RuntimeParams)
	case c.sessionScope != nil && c.pooled:
		return errScopeBehindPooler
	}
	if err := c.enterScope(ctx); err != nil {
		return err
	}
	return c.runHookAndCheck(ctx)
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

// classify gives the error of a dial the meaning that callers can match.
func (c *conn) classify(err error) error {
	const noSuchDatabase, noPrivilege, protocolViolation = "3D000", "42501", "08P01"
	if connectErr, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		connectErr.Config.Password = "" // it is this dial's copy
	}
	if limit, met := limitMet(err, c.place); met {
		return dialkit.ServerFull(limit, err)
	}
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	switch {
	case !ok && dialkit.IsUnreachable(err), ok && isUnavailable(pgErr):
		return lend.Mark(err, lend.ErrUnavailable)
	case !ok:
	// PgBouncer has one code for all of its errors.
	case pgErr.Code == noSuchDatabase, pgErr.Code == protocolViolation && missingDatabase.MatchString(pgErr.Message):
		return dialkit.UnknownTenant(err)
	case pgErr.Code == protocolViolation && refusedLogin.MatchString(pgErr.Message), pgErr.Code == noPrivilege, strings.HasPrefix(pgErr.Code, "28"):
		return lend.Mark(err, lend.ErrLoginRefused)
	case pgErr.Code == protocolViolation && serverIsDown.MatchString(pgErr.Message):
		return lend.Mark(err, lend.ErrUnavailable)
	case c.sessionScope != nil && pgErr.Code == protocolViolation && strings.HasPrefix(pgErr.Message, "unsupported startup parameter"):
		return fmt.Errorf("%w: %w", errScopeBehindPooler, err)
	}
	return err
}

// isUnavailable reports whether the server is stopping, has crashed, is starting, or lets nobody into the database.
func isUnavailable(err *pgconn.PgError) bool {
	return slices.Contains([]string{"57P01", "57P02", "57P03", "55000"}, err.Code)
}

var (
	missingDatabase = regexp.MustCompile(`^no such database|database ".*" does not exist`)
	refusedLogin    = regexp.MustCompile(`authentication failed|^no such user|^login rejected`)
	serverIsDown    = regexp.MustCompile(`cannot connect to server|^server login has been failing|^server conn crashed|_timeout|shutting down`)
)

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
