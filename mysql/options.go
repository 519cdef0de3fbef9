package mysql

import (
	"context"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool"
)

// An Option changes a [Dialer]. The functions given to options are called
// concurrently.
type Option func(*Dialer)

// WithCredentials has fetch supply the login for each dial, and for killing a
// cancelled statement. The pool still keys connections by the caller's details,
// so a short-lived token makes no new key. The caller's password is then checked
// only if fetch checks it.
func WithCredentials(fetch func(ctx context.Context, d connectionpool.Details) (connectionpool.Auth, error)) Option {
	return func(d *Dialer) { d.router.Credentials = fetch }
}

// A Route says where a tenant lives.
type Route struct {
	// DSN names the server, with all of its settings, as for [NewDialer].
	// Empty means the dialer's own.
	DSN string
	// Database is the name on that server. Empty means the name in the details.
	Database string
}

// WithRoute has route choose the server and the database for each dial.
//
// It may decide by the details and by [connectionpool.Target], but by nothing else in the context:
// the connection outlives the call that dialed it, and is lent to any call with the same details and target.
func WithRoute(route func(ctx context.Context, d connectionpool.Details) (Route, error)) Option {
	return func(d *Dialer) {
		d.router.Route = nil
		if route != nil {
			d.router.Route = func(ctx context.Context, details connectionpool.Details) (string, string, error) {
				r, err := route(ctx, details)
				return r.DSN, r.Database, err
			}
		}
	}
}

// WithBeforeConnect has hook adjust the driver's config for each dial, for
// instance its TLS settings or its dial function. The config is that dial's own
// copy. Its user, password and database are put back afterwards, and the driver's
// own BeforeConnect is removed. If hook fails, so does the dial.
func WithBeforeConnect(hook func(ctx context.Context, d connectionpool.Details, c *mysql.Config) error) Option {
	return func(d *Dialer) { d.beforeConnect = hook }
}

// A Hook prepares a session. exec runs a statement in it, and is valid until
// the hook returns.
type Hook = func(ctx context.Context, d connectionpool.Details, exec func(query string, args ...any) error) error

// WithAfterConnect has hook prepare each new session, for instance its role or
// time zone. If hook fails, so does the dial.
func WithAfterConnect(hook Hook) Option {
	return func(d *Dialer) { d.afterConnect = hook }
}

// WithSessionReset has reset clear a session when its borrower gives it back.
// The hook of [WithAfterConnect] then runs for each borrower, with its context.
// The driver cannot send the server's own reset command, so reset must undo
// whatever your borrowers set. If either fails, a warning is logged and the
// connection is replaced.
func WithSessionReset(reset Hook) Option {
	return func(d *Dialer) { d.reset = reset }
}
