package postgres

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
)

// An Option changes a [Dialer]. The functions given to options are called
// concurrently.
type Option func(*Dialer)

// WithCredentials has fetch supply the login for each dial. The pool still keys
// connections by the caller's details, so a short-lived token makes no new key.
// The caller's password is then checked only if fetch checks it.
func WithCredentials(fetch func(ctx context.Context, d connectionpool.Details) (connectionpool.Auth, error)) Option {
	return func(d *Dialer) { d.credentials = fetch }
}

// A Route says where a tenant lives.
type Route struct {
	// ConnString names the server, with all of its settings, as for
	// [NewDialer]. Empty means the dialer's own.
	ConnString string
	// Database is the name on that server. Empty means the name in the details.
	Database string
}

// WithRoute has route choose the server and the database for each dial.
func WithRoute(route func(ctx context.Context, d connectionpool.Details) (Route, error)) Option {
	return func(d *Dialer) { d.route = route }
}

// WithAfterConnect has hook prepare each new session, for instance its
// search_path or role. If hook fails, so does the dial.
func WithAfterConnect(hook func(ctx context.Context, d connectionpool.Details, conn *pgx.Conn) error) Option {
	return func(d *Dialer) { d.afterConnect = hook }
}

// WithSessionReset clears a session between borrowers: its role, settings,
// cursors, LISTENs, advisory locks and temporary tables. The hook of
// [WithAfterConnect] then runs again. Prepared statements stay. It costs a round
// trip for each call, and the hook's.
func WithSessionReset() Option {
	return func(d *Dialer) { d.resetSession = true }
}
