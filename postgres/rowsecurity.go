package postgres

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/postgres/internal/pgsession"
)

// WithAllRows is [connectionpool.ConnectionPool.WithDB] with row_security off: a statement sees every row of a table
// with policies, or fails with SQLSTATE 42501. It never sees only some. Use it for migrations, backfills, reports and offboarding.
//
// To see the rows, the role must be one that skips policies, as with BYPASSRLS, so give it a login of its own.
// [RequireRowSecurity] does not apply. The scope of db does, so name one that has no Role. It is refused behind a pooler.
func WithAllRows(ctx context.Context, p *connectionpool.ConnectionPool, auth connectionpool.Auth, db string, fn func(*sql.DB) error) error {
	switch {
	case p == nil:
		return errNilPool
	case fn == nil:
		return errNilFunc
	}
	return inside.Of(p).Bridge().WithDB(ctx, connectionpool.Details{Auth: auth, Database: db}, backend.AllRows, func(db *sql.DB) error {
		var setting string
		if err := db.QueryRowContext(ctx, "SHOW row_security").Scan(&setting); err != nil {
			return err
		}
		if setting != "off" {
			return errors.New("postgres: row_security is not off: a hook or the scope has turned it on, or the connection is not this package's, or is wrapped other than by connectionpool.WrapDriver")
		}
		return fn(db)
	})
}

// leaksSQL lists the relations that the role may read, on the path or as a partition of one that is,
// and why each could show it another tenant's rows. $1 names those that are meant to.
const leaksSQL = `WITH RECURSIVE on_path(oid, shared) AS (
		SELECT c.oid, ARRAY[relname::text, nspname || '.' || relname] && $1::text[]
		FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
		WHERE nspname = ANY (pg_catalog.current_schemas(false)) AND relkind IN ('r', 'p', 'v', 'm', 'f') AND c.oid >= 16384
		UNION SELECT inhrelid, shared FROM on_path JOIN pg_catalog.pg_inherits ON inhparent = on_path.oid
	), applies AS (
		SELECT * FROM pg_catalog.pg_policy WHERE polcmd IN ('r', '*')
		AND EXISTS (SELECT FROM pg_catalog.unnest(polroles) role WHERE CASE role WHEN 0 THEN true ELSE pg_catalog.pg_has_role(role, 'USAGE') END)
	)
	SELECT name || ' ' || leak FROM (SELECT nspname || '.' || relname AS name, CASE
		WHEN relkind = 'm' THEN 'is a materialized view, which no policy covers'
		WHEN relkind = 'v' THEN (SELECT 'is a view that runs with its owner''s rights: set security_invoker' WHERE NOT EXISTS (
			SELECT FROM pg_catalog.pg_options_to_table(reloptions) WHERE CASE option_name WHEN 'security_invoker' THEN option_value::boolean END))
		WHEN NOT pg_catalog.row_security_active(c.oid) AND relispartition THEN 'is a partition, which its parent''s policies do not cover when it is named'
		WHEN NOT pg_catalog.row_security_active(c.oid) THEN 'has no policy in force for this role'
		WHEN EXISTS (SELECT FROM applies WHERE polrelid = c.oid AND pg_catalog.pg_get_expr(polqual, polrelid) = 'true')
			AND NOT EXISTS (SELECT FROM applies WHERE polrelid = c.oid AND NOT polpermissive) THEN 'has a policy that lets every row through'
		ELSE (SELECT 'has a policy that calls the IMMUTABLE function ' || proname || ': declare it STABLE'
			FROM applies JOIN pg_catalog.pg_depend d ON d.classid = 'pg_catalog.pg_policy'::pg_catalog.regclass AND d.objid = applies.oid
			JOIN pg_catalog.pg_proc p ON d.refclassid = p.tableoid AND d.refobjid = p.oid
			WHERE polrelid = c.oid AND ` + pgsession.IsUsersImmutable + ` ORDER BY proname LIMIT 1)
		END AS leak
		FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
		WHERE c.oid IN (SELECT oid FROM on_path EXCEPT SELECT oid FROM on_path WHERE shared)
		AND NOT ARRAY[relname::text, nspname || '.' || relname] && $1::text[]
		AND pg_catalog.has_schema_privilege(n.oid, 'USAGE') AND pg_catalog.has_any_column_privilege(c.oid, 'SELECT')
		AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e')
	) relations WHERE leak IS NOT NULL ORDER BY name`

// CheckRowSecurity returns an error that names each relation on the search_path through which the role of db's scope could
// read another tenant's rows:
//   - a table with no policy in force for that role, or with one that is simply true;
//   - a partition, since the policies of its parent do not apply when it is named;
//   - a view that runs with its owner's rights, and a materialized view;
//   - a table whose policy calls an IMMUTABLE function of your own, since a plan can keep one tenant's answer.
//
// shared names those that all tenants may read, as "plans" or "public.plans". An extension's own are left out too.
// Run it in a test or after a migration. It cannot tell whether a policy is right, or what a SECURITY DEFINER function returns.
func CheckRowSecurity(ctx context.Context, db *DB, shared ...string) error {
	if db == nil {
		return errors.New("postgres: the DB is nil")
	}
	rows, _ := db.Query(ctx, leaksSQL, append([]string{}, shared...))
	leaks, err := pgx.CollectRows(rows, pgx.RowTo[string])
	if err != nil || len(leaks) == 0 {
		return err
	}
	return fmt.Errorf("postgres: these could show another tenant's rows:\n\t%s", strings.Join(leaks, "\n\t"))
}
