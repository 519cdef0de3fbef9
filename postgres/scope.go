package postgres

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/lend"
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
	// Schemas is the search_path. The first must exist, and the role must be able to use it.
	Schemas []string
	// Role is set as by SET ROLE, so its own ALTER ROLE settings do not apply.
	Role string
	// Settings are for policies, such as "app.tenant". In a session where another
	// tenant has had one, a tenant without it reads '' and not NULL.
	Settings map[string]string
}

// WithScope has scope say where each tenant lives. It runs on every call, so it
// must be quick, and it must always answer alike.
//
// Tenants with an equal Auth, password included, and an equal Scope.Database
// share sessions. A session moves between them by a switch, with no dial: one
// round trip discards all that the last tenant left, and sets and reads back the
// next one's scope. [WithRoute], [WithCredentials] and [WithBeforeConnect] are
// given that Auth and the shared name. [WithAfterConnect] is given the tenant's
// own details, after each dial and each switch.
//
// Behind a pooler in transaction mode a scope would reach other clients. Its mode
// cannot be told, so the dial is refused behind any pooler that hides the
// server's process id, as PgBouncer does.
func WithScope(scope func(connectionpool.Details) Scope) Option {
	return func(d *Dialer) { d.scope = scope }
}

// Sharing is how a pool learns which tenants share sessions. It is of no use to
// other callers. A dialer that wraps this one without it redials instead of switching.
func (d *Dialer) Sharing() lend.Sharing[connectionpool.Details] {
	if d.scope == nil {
		return nil
	}
	return func(details connectionpool.Details) (connectionpool.Details, bool, error) {
		s := d.scope(details)
		return connectionpool.Details{Auth: details.Auth, Database: s.Database}, s.Database != "", s.check()
	}
}

func (d *Dialer) locate(_ context.Context, details connectionpool.Details) (lend.Placement, error) {
	s := d.scope(details)
	return lend.Placement{SharedDatabase: s.Database}, s.check()
}

func (s Scope) check() error {
	for i, schema := range s.Schemas {
		if err := checkIdentifier("schema", schema); err != nil {
			return err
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
			return err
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
		return fmt.Errorf("scope: the %s name is empty", what)
	case !isText(name):
		return fmt.Errorf("scope: the %s name %q has a NUL byte, or is not UTF-8", what, name)
	}
	if err := checkName(what, name); err != nil {
		return fmt.Errorf("scope: %w", err)
	}
	return nil
}

// A scope is a Scope, as the statement that sets it and reads it back.
type scope struct {
	Scope
	shared   bool
	readOnly bool // it sets whether the session is
	query    string
	args     [][]byte
}

// scopeOf returns nil for a tenant that has none.
func (d *Dialer) scopeOf(details connectionpool.Details) (*scope, error) {
	if d.scope == nil {
		return nil, nil
	}
	s := &scope{Scope: d.scope(details)}
	if err := s.check(); err != nil {
		return nil, err
	}

	var query strings.Builder
	query.WriteString("SELECT ")
	set := func(name, value string) {
		s.args = append(s.args, []byte(name), append([]byte{}, value...)) // nil would be NULL
		fmt.Fprintf(&query, "pg_catalog.set_config($%d, $%d, false), ", len(s.args)-1, len(s.args))
	}
	if s.Role != "" {
		set("role", s.Role) // first, so that the rest is set with its rights
	}
	if len(s.Schemas) > 0 {
		path := make([]string, len(s.Schemas))
		for i, schema := range s.Schemas {
			path[i] = pgx.Identifier{schema}.Sanitize() // the value is a list, even when bound
		}
		set("search_path", strings.Join(path, ","))
	}
	for _, name := range slices.Sorted(maps.Keys(s.Settings)) {
		set(name, s.Settings[name])
		s.readOnly = s.readOnly || strings.EqualFold(name, "default_transaction_read_only")
	}
	if s.shared = s.Database != ""; !s.shared && len(s.args) == 0 {
		return nil, nil
	}
	s.query = query.String() + "pg_catalog.current_schema(), current_user"
	return s, nil
}

// confirm checks the row of s's statement. The server skips a schema that is
// missing or forbidden in silence, and tables would then be found in the next.
func (s *scope) confirm(row [][]byte) error {
	schema, role := string(row[len(row)-2]), string(row[len(row)-1])
	if len(s.Schemas) > 0 && schema != s.Schemas[0] {
		return fmt.Errorf("the schema %q does not exist, or the role %q lacks USAGE on it", s.Schemas[0], role)
	}
	if s.Role != "" && role != s.Role {
		return fmt.Errorf("the server did not set the role %q", s.Role)
	}
	return nil
}
