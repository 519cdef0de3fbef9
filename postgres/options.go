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
	return func(d *Dialer) { d.router.Credentials = fetch }
}

// A Route says where a tenant lives.
type Route struct {
	// ConnString names the server, with all of its settings, as for
	// [NewDialer]. Empty means the dialer's own.
	ConnString string
	// Database is the name on that server. Empty means the name in the details.
	Database string
}

// WithRoute has route choose the server and the database for each dial. It may decide by
// the details and by [connectionpool.Target], but by nothing else in the context: the connection
// outlives the call that dialed it, and is lent to any call with the same details and target.
func WithRoute(route func(ctx context.Context, d connectionpool.Details) (Route, error)) Option {
	return func(d *Dialer) {
		d.router.Route = nil
		if route != nil {
			d.router.Route = func(ctx context.Context, details connectionpool.Details) (string, string, error) {
				r, err := route(ctx, details)
				return r.ConnString, r.Database, err
			}
		}
	}
}

// WithBeforeConnect has hook adjust pgx's config for each dial: a tracer, a
// tls.Config, a dial function or a notice handler. The config is that dial's own
// copy. Its user, password and database are put back afterwards, and the pool
// replaces its BuildContextWatcherHandler. If hook fails, so does the dial.
func WithBeforeConnect(hook func(ctx context.Context, d connectionpool.Details, c *pgx.ConnConfig) error) Option {
	return func(d *Dialer) { d.beforeConnect = hook }
}

// WithAfterConnect has hook prepare each new session, for instance its settings or
// pgx's types. If hook fails, so does the dial. It runs again when a session has been
// cleared after a timeout. Under [WithScope] it must leave the scope's first schema and role.
func WithAfterConnect(hook func(ctx context.Context, d connectionpool.Details, conn *pgx.Conn) error) Option {
	return func(d *Dialer) { d.sessions.AfterConnect = hook }
}

// WithSessionReset clears a session when its borrower gives it back: its role,
// settings, cursors, LISTENs, advisory locks and temporary tables. Prepared
// statements stay. The hook of [WithAfterConnect] then runs for each borrower,
// with its context; if it fails, a warning is logged and the connection is
// replaced. It costs a round trip for each call, and the hook's.
func WithSessionReset() Option {
	return func(d *Dialer) { d.sessions.ResetSession = true }
}

// RequireRowSecurity refuses every call whose role could skip row-level security: a superuser,
// a role with BYPASSRLS, or the owner of a table whose policies are not forced. The error says which.
//
// Without this option, a call is refused only if its scope has a custom setting and its role skips a policy that exists.
// So use it where policies read something else, such as the role, or where the hook of [WithAfterConnect] sets the tenant.
//
// A session asks the server once for each role. It asks again after this pool's WithDB, a pause or a drain, and otherwise after a minute.
func RequireRowSecurity() Option {
	return func(d *Dialer) { d.sessions.RequireRowSecurity = true }
}

// BehindPooler has the dialer act as if it had found a pooler in transaction mode. It finds one by itself if that makes
// up the server's process id, as PgBouncer does. Set this for one that passes the id on.
//
// Behind a pooler [WithScope] is refused, [WithTransactionScope] sets the scope in each transaction, a timeout costs
// the connection, and the query mode is cache_describe unless you have chosen one.
func BehindPooler() Option {
	return func(d *Dialer) { d.sessions.BehindPooler = true }
}
