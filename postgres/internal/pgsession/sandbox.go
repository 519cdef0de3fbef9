package pgsession

import (
	"context"
	"maps"
	"net"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/backend"
)

// Package pooltest runs all of a tenant's calls in one session. It gives each call of a postgres.DB a clone of that
// session, and passes the clone's messages on through the session's socket. These are the methods that it needs for that.

// Cloner returns a function that opens clones of s, on the sockets that dial returns. A clone has the settings of pgx,
// the types and the named statements that s has now. It has no scope, hook, password or TLS. Any goroutine may call the function.
func (s *Session) Cloner() func(ctx context.Context, dial pgconn.DialFunc) (backend.Session, error) {
	s.forgetStatements()
	named, template := maps.Clone(s.statements.unprepared), s.pgx.TypeMap().Copy()
	encoders, scanners := s.pgx.TypeMap().TryWrapEncodePlanFuncs, s.pgx.TypeMap().TryWrapScanPlanFuncs
	details, base, pooled := s.details, s.config, s.pooled

	return func(ctx context.Context, dial pgconn.DialFunc) (backend.Session, error) {
		config := base.Copy()
		config.Host, config.Fallbacks, config.DialFunc = "/", nil, dial // pgx does not look up a host that is a path
		config.TLSConfig, config.ChannelBinding, config.RequireAuth = nil, "disable", ""
		config.AfterNetConnect, config.ValidateConnect, config.AfterConnect = nil, nil, nil

		clone := &Session{options: new(Options), details: details}
		if err := clone.logIn(ctx, backend.Location{}, config, pooled); err != nil {
			return nil, err
		}
		clone.scoping, clone.statements.unprepared = noScope{clone}, maps.Clone(named)
		types := clone.pgx.TypeMap()
		*types = *template.Copy()
		types.TryWrapEncodePlanFuncs, types.TryWrapScanPlanFuncs = slices.Clone(encoders), slices.Clone(scanners)
		return clone, nil
	}
}

// Socket returns the connection to the server, between two of the borrower's statements. The caller must read the answer to all that it
// sends, and leave the transaction as it has found it. s cannot see what runs there, so it prepares its own statements anew.
func (s *Session) Socket(ctx context.Context) (net.Conn, error) {
	if err := s.pg.SyncConn(ctx); err != nil {
		return nil, err
	}
	s.statements.stale = true
	s.wire.Unguard()
	return s.pg.Conn(), nil
}
