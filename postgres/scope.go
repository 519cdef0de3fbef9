package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/postgres/internal/pgsession"
)

// A Scope is a tenant's part of a database: its schemas, its role, or the
// settings that row-level security reads. Names and values are used as typed.
//
// A scope guards against mistakes, not against injection: any SQL can set the
// path, the role and the settings to something else for the rest of its loan.
type Scope struct {
	// Database is the one that tenants share. If it is empty, the tenant has a
	// database of its own, and the rest is set on its own connections.
	Database string
	// Schemas is the search_path. The first must exist, and the role must be able to use it. Later
	// ones are skipped if they do not. An extension's types and operators need its schema here, often public.
	Schemas []string
	// Role is set as by SET ROLE, so its own ALTER ROLE settings do not apply.
	Role string
	// Settings are for policies, such as "app.tenant". In a session where another
	// tenant has had one, a tenant without it reads '' and not NULL. If there is such a custom
	// setting, and the role would skip a policy of the database's, the call is refused: see [WithAllRows].
	Settings map[string]string
}

// WithScope has scope say where each tenant lives. It runs on every call, so it must be
// quick. It may change its answer at any time: a call runs where the answer was when it began.
//
// Every loan begins with the role, the path and the settings that the scope and the hook of
// [WithAfterConnect] gave, whatever the last borrower ran, and only while the first schema is
// there. That costs no round trip. With no hook, all other settings are reset too.
//
// Tenants with an equal Auth, password included, and an equal Scope.Database
// share sessions. A session moves between them by a switch, with no dial: one
// round trip discards all that the last tenant left, and sets the
// next one's scope. [WithRoute], [WithCredentials] and [WithBeforeConnect] are
// given that Auth and the shared name. [WithAfterConnect] is given the tenant's
// own details, after each dial and each switch.
//
// Behind a pooler in transaction mode a scope would reach other clients. Its mode
// cannot be told, so the dial is refused behind any pooler that hides the
// server's process id, as PgBouncer does, and with [BehindPooler].
func WithScope(scope func(connectionpool.Details) Scope) Option {
	return func(d *Dialer) { d.scope = scope }
}

// WithTransactionScope has scope say where each call runs. Sessions then belong to no tenant: each loan
// begins by clearing what the last one left and setting its scope, in the same round trip as its first
// statement. So Role and Settings may differ from call to call, as for the signed-in user. A Tx or a Conn
// keeps the scope that it began with. scope runs on the caller's goroutine with the caller's context,
// so it must be quick. It cannot be combined with WithScope or [WithSessionReset].
//
// The hook of [WithAfterConnect] runs once for each dial, with the shared database's name and no scope.
// Its settings and its prepared statements are there in each loan. A session keeps other statements
// apart for each role and path, since their columns may differ. A loan's advisory locks are freed within a second of its end.
//
// Behind a pooler the session is cleared and the scope is set in each transaction, be it one statement's, so
// neither reaches another client. A statement runs in its scope or does not run. These then fail, and say why:
//   - several statements in one text, and a procedure that commits;
//   - what cannot run in a transaction, such as VACUUM;
//   - pgx's own connection: DB.WithConn and DB.Acquire fail, and Tx.Conn, Rows.Conn and Unwrap return nil;
//   - [connectionpool.ConnectionPool.WithDB], which gets sessions of its own, as under [WithScope].
func WithTransactionScope(scope func(ctx context.Context, d connectionpool.Details) Scope) Option {
	return func(d *Dialer) { d.transactionScope = scope }
}

// Locate asks the user's function where a call runs.
func (d server) Locate(ctx context.Context, details connectionpool.Details, purpose backend.Purpose) (backend.Location, backend.Scope, error) {
	var s Scope
	switch {
	case d.scope != nil:
		s = d.scope(details)
	case d.transactionScope != nil:
		s = d.transactionScope(ctx, details)
	default:
		return backend.Location{}, nil, nil
	}
	if err := s.check(); err != nil {
		return backend.Location{}, nil, err
	}
	at, scope := backend.Location{SharedDatabase: s.Database}, pgsession.NewScope(s.Role, s.Schemas, s.Settings)
	switch isZero := s.Database == "" && s.Role == "" && len(s.Schemas)+len(s.Settings) == 0; {
	case d.transactionScope != nil && !purpose.KeepsSession():
		at.Scope, at.FreeSwitch = pgsession.PerCall, true
		return at, scope, nil
	case purpose.KeepsSession() && !isZero: // its session is dialed with the scope as its default
		at.Purpose = purpose
	}
	at.Scope = scope.Encode()
	return at, nil, nil
}

func (s Scope) check() error {
	for i, schema := range s.Schemas {
		if err := checkIdentifier("schema", schema); err != nil {
			return fmt.Errorf("scope: %w", err)
		}
		// The server gives these a meaning of their own, even in quotes.
		if schema == "$user" || i == 0 && strings.HasPrefix(schema, "pg_") {
			return fmt.Errorf("scope: the schema name %q is reserved by the server", schema)
		}
	}
	if s.Role == "none" {
		return errors.New(`scope: the role "none" means the login's own to the server`)
	}
	if s.Role != "" {
		if err := checkIdentifier("role", s.Role); err != nil {
			return fmt.Errorf("scope: %w", err)
		}
	}
	for name, value := range s.Settings {
		switch {
		case name == "":
			return errors.New("scope: a setting's name is empty")
		case strings.EqualFold(name, "search_path"), strings.EqualFold(name, "role"), strings.EqualFold(name, "session_authorization"):
			return fmt.Errorf("scope: the setting %q would override the path or the role: use Schemas and Role", name)
		case !isText(name) || !isText(value):
			return fmt.Errorf("scope: the setting %q has a NUL byte, or is not UTF-8", name)
		}
	}
	return nil
}

func isText(s string) bool { return utf8.ValidString(s) && !strings.Contains(s, "\x00") }

func checkIdentifier(what, name string) error {
	switch {
	case name == "":
		return fmt.Errorf("the %s name is empty", what)
	case !isText(name):
		return fmt.Errorf("the %s name %q has a NUL byte, or is not UTF-8", what, name)
	}
	return checkName(what, name)
}
