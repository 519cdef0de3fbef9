package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/pgwire"
)

// pgx keeps the types of each statement's parameters and columns. A migration can make any
// number of them wrong, so one error that could come from that has them all prepared anew.

// mayBeStale reports whether an error of the server's could come from types that have changed.
func mayBeStale(err *pgconn.PgError) bool {
	const protocol, notSupported, badData, badStatement, noSuchStatement, badSchema, internal = "08", "0A", "22", "42", "26", "3F", "XX"
	switch err.Code[:min(len(err.Code), 2)] {
	case protocol, notSupported, badData, badStatement, noSuchStatement, badSchema, internal:
		return true
	}
	return false
}

// noteClientError looks for pgx's refusal to put an argument in the type that it has kept.
func (c *conn) noteClientError(err error) {
	if _, answered := errors.AsType[*pgconn.PgError](err); !answered && strings.Contains(err.Error(), "encode") {
		c.stale = true
	}
}

// forgetStatements empties pgx's caches, and leaves the server's to the caller.
func (c *conn) forgetStatements() {
	_ = c.pgx.DeallocateAll(endedContext)
	c.generation++
	c.deallocate, c.stale = nil, false
	c.wire.Described, c.wire.Named = false, false
}

// prepareAnew drops the statements that pgx has cached. Those that the user has named are kept.
func (c *conn) prepareAnew(ctx context.Context) error {
	if c.pooled && c.transactionScope != nil {
		c.forgetStatements() // the server has none
		return nil
	}
	const list = "SELECT name, statement FROM pg_catalog.pg_prepared_statements WHERE NOT from_sql"
	results, err := c.runSteps(ctx, pgwire.Step{SQL: list})
	if err != nil {
		return err
	}
	c.forgetStatements()
	var named [][][]byte
	pipeline := c.pg.StartPipeline(ctx)
	for _, row := range results[0] {
		name := string(row[0])
		if strings.HasPrefix(name, pgwire.StepPrefix) {
			continue
		}
		pipeline.SendDeallocate(name)
		if !namedByPgx(name) {
			named = append(named, row)
		}
	}
	if err := errors.Join(pipeline.Sync(), pipeline.Close()); err != nil {
		return err
	}
	for _, row := range named {
		_, _ = c.pgx.Prepare(ctx, string(row[0]), string(row[1])) // if its table is gone, so is its use
	}
	c.stale = false
	return nil
}

func namedByPgx(statement string) bool {
	const digestLength = 48
	return strings.HasPrefix(statement, "stmt") && len(statement)-strings.LastIndex(statement, "_")-1 == digestLength
}

// mostCopyTargets bounds how many lists of columns a connection remembers the types of.
const mostCopyTargets = 256

// checkCopyTypes precedes a COPY. That sends bare bytes, so if a column's type had changed
// since pgx learned it, the server would store a wrong value and report no error.
func (c *conn) checkCopyTypes(ctx context.Context, table pgx.Identifier, columns []string) error {
	quoted := make([]string, len(columns))
	for i, column := range columns {
		quoted[i] = pgx.Identifier{column}.Sanitize()
	}
	query := "SELECT " + strings.Join(quoted, ", ") + " FROM " + table.Sanitize()
	description, err := c.pg.Prepare(ctx, "", query, nil)
	if err != nil {
		return fmt.Errorf("statement description failed: %w", err) // as pgx says
	}
	var types string
	for _, field := range description.Fields {
		types += fmt.Sprint(field.DataTypeOID, " ")
	}
	if c.copyTypes[query] == types {
		return nil
	}
	if len(c.copyTypes) >= mostCopyTargets {
		clear(c.copyTypes)
	}
	if err := c.prepareAnew(ctx); err != nil {
		c.wire.Interrupt() // pgx and the server no longer agree on what is prepared
		return err
	}
	c.copyTypes[query] = types
	return nil
}
