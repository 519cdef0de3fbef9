package postgres

import (
	"context"
	"fmt"

	"github.com/connectionpool/connectionpool/internal/pgwire"
)

// RequireRowSecurity refuses a session whose role would skip row-level security: a superuser,
// a role with BYPASSRLS, or the owner of a table whose policies are not forced. The error says which.
//
// Each connection asks the server once for each role that it is given, by its login, a scope
// or the hook. So a later change to a role or a table is noticed only by new connections.
func RequireRowSecurity() Option {
	return func(d *Dialer) { d.requireRowSecurity = true }
}

// mostRoles bounds how many checked roles a connection remembers.
const mostRoles = 4096

const roleSQL = `SELECT current_user, rolsuper, rolbypassrls,
		(SELECT c.oid::pg_catalog.regclass FROM pg_catalog.pg_class c
			WHERE relrowsecurity AND NOT relforcerowsecurity AND pg_catalog.pg_has_role(relowner, 'USAGE') LIMIT 1)
	FROM pg_catalog.pg_roles WHERE rolname = current_user`

// checkSessionRole is checkRole, for the role that a scope and the hook have given the session.
func (c *conn) checkSessionRole(ctx context.Context) error {
	var role string
	if c.sessionScope != nil {
		role = c.sessionScope.role
	}
	if role == "" && c.hookRan {
		delete(c.safeRoles, role) // the hook may have set any
	}
	return c.checkRole(ctx, role)
}

// checkRole fails if the session's present role would skip policies. name is what it is remembered by.
func (c *conn) checkRole(ctx context.Context, name string) error {
	if !c.dialer.requireRowSecurity || c.safeRoles[name] {
		return nil
	}
	results, err := c.runSteps(ctx, pgwire.Step{SQL: roleSQL})
	if err != nil {
		return err
	}
	var reason string
	row := results[0][0]
	switch {
	case string(row[1]) == "t":
		reason = "is a superuser"
	case string(row[2]) == "t":
		reason = "has BYPASSRLS"
	case row[3] != nil:
		reason = fmt.Sprintf("owns the table %s, which lacks FORCE ROW LEVEL SECURITY", row[3])
	default:
		if len(c.safeRoles) >= mostRoles {
			clear(c.safeRoles)
		}
		c.safeRoles[name] = true
		return nil
	}
	return fmt.Errorf("the role %q would skip row-level security: it %s", row[0], reason)
}
