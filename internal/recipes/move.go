package recipes

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// Move takes a tenant to another server. If it fails, run it again: until then the tenant may refuse writes.
func (s *Service) Move(ctx context.Context, name, to string, migrate Migration) error {
	resume, err := s.Member.Pause(ctx, name)
	if err != nil {
		return err
	}
	defer resume() // each process then reloads, and its calls go to the new place
	err = s.withEntry(ctx, name, func(tx pgx.Tx, from, oldCopy string) error {
		if from == to {
			return nil
		}
		if oldCopy != "" { // whose rows would be mixed with today's
			return fmt.Errorf("the move of %q to %s has not finished: run it again", name, from)
		}
		if err := s.on(ctx, from, name, func(db *sql.DB) error { return s.closeToWrites(ctx, db, name) }); err != nil {
			return err
		}
		if err := s.copy(ctx, name, from, to, migrate); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, "UPDATE directory.homes SET server = $2, old_copy = server WHERE tenant = $1", name, to)
		return err
	})
	if err != nil {
		return err
	}
	return s.withEntry(ctx, name, func(tx pgx.Tx, _, oldCopy string) error {
		if oldCopy == "" {
			return nil
		}
		if err := s.remove(ctx, oldCopy, name); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, "UPDATE directory.homes SET old_copy = '' WHERE tenant = $1", name)
		return err
	})
}

// withEntry runs fn in a transaction that has locked the tenant's entry in the directory, which keeps a second move out.
func (s *Service) withEntry(ctx context.Context, name string, fn func(tx pgx.Tx, server, oldCopy string) error) error {
	return pgx.BeginFunc(ctx, s.directory(), func(tx pgx.Tx) error {
		var server, oldCopy string
		err := tx.QueryRow(ctx, "SELECT server, old_copy FROM directory.homes WHERE tenant = $1 FOR UPDATE", name).Scan(&server, &oldCopy)
		if err != nil {
			return err
		}
		return fn(tx, server, oldCopy)
	})
}

// closeToWrites waits for the writes that are under way, and has a tenant's later ones fail. WithAllRows still gets through.
func (s *Service) closeToWrites(ctx context.Context, db *sql.DB, name string) error {
	_, err := db.ExecContext(ctx, `CREATE OR REPLACE FUNCTION refuse_write() RETURNS trigger
		LANGUAGE plpgsql AS $$ BEGIN RAISE 'the tenant has left this server'; END $$`)
	if err != nil {
		return err
	}
	return s.forEachTable(ctx, db, `CREATE OR REPLACE TRIGGER %1$I BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON %2$I
		WHEN (current_setting('row_security') = 'on' AND coalesce(current_setting('app.tenant', true), %1$L) = %1$L)
		EXECUTE FUNCTION refuse_write()`, name)
}

// forEachTable runs a statement for each table of the present schema. The server's format puts in the tenant's name and the table's.
// Where tenants are rows, a table without row security is no tenant's: a migration tool keeps one.
func (s *Service) forEachTable(ctx context.Context, db *sql.DB, statement, name string) error {
	var script string
	err := db.QueryRowContext(ctx, `SELECT coalesce(string_agg(format($1, $2::text, tablename), ';'), '')
		FROM pg_tables WHERE schemaname = current_schema() AND (rowsecurity OR $3)`, statement, name, s.Layout != Rows).Scan(&script)
	if err == nil {
		_, err = db.ExecContext(ctx, script)
	}
	return err
}

// copy stands in for pg_dump, or for the end of a logical replication.
func (s *Service) copy(ctx context.Context, name, from, to string, migrate Migration) error {
	if err := s.create(ctx, to, name, migrate); err != nil {
		return err
	}
	var orders string
	if err := s.on(ctx, from, name, func(db *sql.DB) error {
		return db.QueryRowContext(ctx, "SELECT coalesce(json_agg(orders), '[]')::text FROM orders WHERE tenant = $1", name).Scan(&orders)
	}); err != nil {
		return err
	}
	return s.on(ctx, to, name, func(db *sql.DB) error {
		_, err := db.ExecContext(ctx, "INSERT INTO orders SELECT * FROM json_populate_recordset(NULL::orders, $1) ON CONFLICT DO NOTHING", orders)
		return err
	})
}
