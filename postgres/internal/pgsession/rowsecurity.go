package pgsession

import (
	"context"
	"fmt"
	"slices"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

// mostRoles bounds how many checked roles a connection remembers.
const mostRoles = 4096

const roleSQL = `SELECT current_user, rolsuper, rolbypassrls,
		(SELECT c.oid::pg_catalog.regclass FROM pg_catalog.pg_class c
			WHERE relrowsecurity AND NOT relforcerowsecurity AND pg_catalog.pg_has_role(relowner, 'USAGE') LIMIT 1)
	FROM pg_catalog.pg_roles WHERE rolname = current_user`

func (s *Session) needsRoleCheck(name string) bool {
	return s.options.RequireRowSecurity && s.purpose != backend.AllRows && !s.safeRoles[name]
}

// checkRole fails if the session's role would skip policies, once first has run. name is what the role is remembered by.
func (s *Session) checkRole(ctx context.Context, name string, first ...pgwire.Step) error {
	rows, err := s.wire.Run(ctx, slices.Concat([]pgwire.Step{pgwire.Begin}, first, []pgwire.Step{{SQL: roleSQL, Kind: pgwire.Reading}, pgwire.Rollback})...)
	if err != nil {
		return err
	}
	var reason string
	row := rows[0]
	switch {
	case string(row[1]) == "t":
		reason = "is a superuser"
	case string(row[2]) == "t":
		reason = "has BYPASSRLS"
	case row[3] != nil:
		reason = fmt.Sprintf("owns the table %s, which lacks FORCE ROW LEVEL SECURITY", row[3])
	default:
		if len(s.safeRoles) >= mostRoles {
			clear(s.safeRoles)
		}
		s.safeRoles[name] = true
		return nil
	}
	return fmt.Errorf("the role %q would skip row-level security: it %s", row[0], reason)
}
