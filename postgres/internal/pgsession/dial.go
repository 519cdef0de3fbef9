package pgsession

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/pgconfig"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
	"github.com/connectionpool/connectionpool/postgres/internal/pgxcompat"
)

// Options are a dialer's, and what its sessions have in common. Do not change or copy them after the first dial.
type Options struct {
	AfterConnect func(context.Context, connectionpool.Details, *pgx.Conn) error

	ResetSession, RequireRowSecurity, BehindPooler bool

	poolers sync.Map // the servers that the last dial found to be poolers
}

const (
	// smallCache bounds pgx's cache in a session whose scope changes, since each change makes it anew.
	smallCache = 64
	// unusedCache is the same for the cache that the query mode does not use.
	unusedCache = 8
)

// Open dials a session for a tenant. config has its server and its login.
func Open(ctx context.Context, o *Options, tenant connectionpool.Details, p backend.Location, config *pgx.ConnConfig) (*Session, error) {
	defer pgconfig.ShareTimeAmongHosts(ctx, &config.Config)()
	s := &Session{options: o, details: tenant}
	s.config = config
	s.purpose, s.scoped = p.Purpose, p.Scope != ""
	s.shared = p.SharedDatabase != "" && p.Purpose == backend.Query
	s.limit = backend.ServerLimit{Server: fmt.Sprint(config.Host, ":", config.Port), User: config.User, Database: config.Database}
	switch p.Purpose {
	case backend.AllRows:
		config.RuntimeParams["row_security"] = "off"
	case backend.Listener:
		config.OnNotification = nil // so that pgx keeps them
	}
	if err := s.connectFor(ctx, p, config); err != nil {
		return nil, err
	}
	ready := false
	defer func() { // also if the hook panics
		if !ready {
			_ = s.Close()
		}
	}()
	if s.pooled && (p.Purpose == backend.AllRows || p.Purpose == backend.Listener) {
		return nil, pgconfig.ErrPooler
	}
	s.scoping = s.chooseScoping(p, config)
	if err := s.scoping.setUp(ctx); err != nil {
		return nil, err
	}
	s.noteParameters()
	ready = true
	return s, nil
}

// connectFor connects in the way that suits p and the server.
func (s *Session) connectFor(ctx context.Context, p backend.Location, config *pgx.ConnConfig) error {
	if p.Purpose != backend.Query && p.Scope != PerCall {
		return s.connectForMigration(ctx, p, config)
	}
	_, expected := s.options.poolers.Load(s.limit.Server)
	if err := s.connect(ctx, p, config.Copy(), expected || s.options.BehindPooler); err != nil {
		return err
	}
	if s.pooled {
		s.options.poolers.Store(s.limit.Server, true)
	} else {
		s.options.poolers.Delete(s.limit.Server)
	}
	if mode, _ := chooseModes(p, config, s.pooled); mode == s.mode {
		return nil
	}
	_ = s.Close() // pgx's mode cannot be changed
	return s.connect(ctx, p, config.Copy(), s.pooled)
}

// connectForMigration makes the scope the session's default, so that RESET leads back to it.
func (s *Session) connectForMigration(ctx context.Context, p backend.Location, config *pgx.ConnConfig) error {
	const badValue = "22023"
	scope, scoped := decodeScope(p.Scope), config.Copy()
	scope.addStartupParams(scoped.RuntimeParams)
	err := s.connect(ctx, p, scoped, s.options.BehindPooler)
	switch {
	case errors.Is(err, pgconfig.ErrPooler) && !scope.isZero():
		return fmt.Errorf("%w: %w", errScopeBehindPooler, err)
	case sqlState(err) == badValue && s.connect(ctx, p, config.Copy(), false) == nil:
		// The role may be missing because the whole tenant is.
		defer s.Close()
		if _, cause := s.wire.Run(ctx, pgwire.Begin, scope.step(nil, true), pgwire.Rollback); cause != nil {
			return scope.explain(cause)
		}
	}
	return err
}

// chooseModes returns a connection's default query mode, and the one that each call must name, or 0.
// Behind a pooler a named statement may not outlast its transaction. And where each transaction has a scope,
// a batch must not be one text, as in pgx's simple protocol, or pass the wire by, as in its exec mode.
func chooseModes(p backend.Location, config *pgx.ConnConfig, pooled bool) (mode, callsMode pgx.QueryExecMode) {
	mode = config.DefaultQueryExecMode
	chosen := mode != pgx.QueryExecModeCacheStatement || strings.Contains(config.ConnString(), "default_query_exec_mode")
	switch {
	case !pooled, chosen && p.Scope != PerCall:
		return mode, 0
	case mode == pgx.QueryExecModeExec, mode == pgx.QueryExecModeSimpleProtocol:
		return pgx.QueryExecModeCacheDescribe, mode
	}
	return pgx.QueryExecModeCacheDescribe, 0
}

// connect opens the socket and logs in, and finds out whether it leads to a pooler. It changes config.
func (s *Session) connect(ctx context.Context, p backend.Location, config *pgx.ConnConfig, expectsPooler bool) error {
	err := s.logIn(ctx, p, config, expectsPooler)
	if err != nil {
		return err
	}
	s.pooled = s.options.BehindPooler
	if !s.pooled {
		s.pooled, err = pgconfig.IsPooled(ctx, s.pg)
	}
	if err != nil {
		_ = s.Close()
		return pgconfig.Classify(err, s.limit)
	}
	return nil
}

func (s *Session) logIn(ctx context.Context, p backend.Location, config *pgx.ConnConfig, expectsPooler bool) error {
	s.mode, s.callsMode = chooseModes(p, config, expectsPooler)
	capacity := s.sizeCaches(p, config)
	attachment := pgwire.Attach(&config.Config, hasScope(p))
	var own atomic.Pointer[pgconn.PgConn] // other connections may be made from a copy of config
	if config.Tracer != nil {
		config.Tracer = tracer{multitracer.New(config.Tracer), attachment}
	}
	onError := config.OnPgError
	config.OnPgError = func(pg *pgconn.PgConn, err *pgconn.PgError) bool {
		if pg == own.Load() {
			s.noteServerError(err)
		}
		return onError == nil || onError(pg, err)
	}
	raw, err := stdlib.GetConnector(*config).Connect(attachment.Context(ctx))
	if err != nil {
		attachment.Abandon()
		return pgconfig.Classify(err, s.limit)
	}

	s.Conn, s.wire = raw.(*stdlib.Conn), attachment.Connected()
	s.pgx, s.pg = s.Conn.Conn(), s.Conn.Conn().PgConn()
	s.wire.Capacity, s.wire.KeepsUnnamed = capacity, s.mode == pgx.QueryExecModeCacheDescribe
	own.Store(s.pg)
	s.lastCalls = pgxcompat.FindLastCalls(s.pg)
	s.opened, s.replica = time.Now(), s.readOnly()
	return nil
}

// sizeCaches sets the mode and the caches of config, and returns how many statements the wire is to keep.
func (s *Session) sizeCaches(p backend.Location, config *pgx.ConnConfig) (capacity int) {
	used, unused := &config.StatementCacheCapacity, &config.DescriptionCacheCapacity
	if s.mode == pgx.QueryExecModeCacheDescribe {
		used, unused = unused, used
	}
	if s.mode != config.DefaultQueryExecMode {
		config.DefaultQueryExecMode, *used = s.mode, max(*used, smallCache)
	}
	if !s.shared && p.Scope != PerCall {
		return *used + *unused
	}
	capacity = *used
	*used, *unused = min(*used, smallCache), min(*unused, unusedCache)
	return max(capacity, *used+*unused)
}

func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}
