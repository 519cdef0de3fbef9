package pgsession

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

// safeRoles are the roles of which the server has said that they skip no policy.
type safeRoles struct {
	names map[string]bool
	all   bool // the database has no policy
	since time.Time
}

// A session remembers so many roles, for so long. A migration from outside the pool may have added a policy by then.
const mostRoles, roleMemory = 4096, time.Minute

// roleSQL's fourth column is a table whose policies the role skips. Unless $1 is true, only tables count that have
// a policy, that the role may use, and that are no extension's. The last column says whether the database has any policy.
const roleSQL = `SELECT current_user, rolsuper, rolbypassrls, (SELECT c.oid::pg_catalog.regclass FROM pg_catalog.pg_class c
		WHERE ($1 OR c.oid = ANY (ARRAY(SELECT polrelid FROM pg_catalog.pg_policy)) AND pg_catalog.has_any_column_privilege(c.oid, 'SELECT, UPDATE')
			AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e'))
		AND relrowsecurity AND NOT pg_catalog.row_security_active(c.oid) LIMIT 1), EXISTS (SELECT FROM pg_catalog.pg_policy)
	FROM pg_catalog.pg_roles WHERE rolname = current_user`

// needsRoleCheck reports whether checkRole must precede statements in scope. A custom setting is taken to be for policies to read.
func (s *Session) needsRoleCheck(scope *Scope) bool {
	isCustom := func(s setting) bool { return strings.Contains(s.name, ".") }
	if s.purpose == backend.AllRows || !s.options.RequireRowSecurity && (s.purpose == backend.Listener || !slices.ContainsFunc(scope.settings, isCustom)) {
		return false
	}
	safe := &s.safeRoles
	if len(safe.names) >= mostRoles || time.Since(safe.since) > roleMemory {
		*safe = safeRoles{names: make(map[string]bool), since: time.Now()}
	}
	return !safe.all && !safe.names[scope.role]
}

// checkRole fails if the session's role would skip policies, once first has run.
func (s *Session) checkRole(ctx context.Context, scope *Scope, first ...pgwire.Step) error {
	required := s.options.RequireRowSecurity
	check := pgwire.Step{SQL: roleSQL, Args: []string{strconv.FormatBool(required)}, Kind: pgwire.Reading}
	rows, err := s.wire.Run(ctx, slices.Concat([]pgwire.Step{pgwire.Begin}, first, []pgwire.Step{check, pgwire.Rollback})...)
	if err != nil {
		return err
	}
	role, isSuperuser, bypasses, table := rows[0][0], string(rows[0][1]) == "t", string(rows[0][2]) == "t", rows[0][3]
	var reason string
	switch {
	case table == nil && (!required || !isSuperuser && !bypasses):
		s.safeRoles.names[scope.role], s.safeRoles.all = true, !required && string(rows[0][4]) == "f"
		return nil
	case isSuperuser:
		reason = "is a superuser: use another login"
	case bypasses:
		reason = "has BYPASSRLS: use another login"
	default:
		reason = fmt.Sprintf("owns the table %s, which lacks FORCE ROW LEVEL SECURITY: force its policies", table)
	}
	return fmt.Errorf("the role %q would skip row-level security: it %s, or use postgres.WithAllRows to see every row", role, reason)
}
