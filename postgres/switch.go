package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/lend"
)

// mostSchemas is how many schemas a session serves before it is replaced. A
// backend keeps the catalog of every table that it has touched.
const mostSchemas = 1024

var seed = maphash.MakeSeed()

// switchTo makes the session that of another tenant.
func (c *conn) switchTo(ctx context.Context, database string) error {
	details := connectionpool.Details{Auth: c.details.Auth, Database: database}
	next, err := c.dialer.scopeOf(details)
	switch {
	case err != nil:
		return refused(err)
	case next == nil || next.Database != c.scope.Database:
		return refused(errors.New("the scope function does not always answer alike"))
	case c.owes() || c.pg.TxStatus() != 'I': // a rollback would undo the switch
		return errors.New("postgres: the session is in a transaction")
	case len(c.visited) >= mostSchemas:
		return fmt.Errorf("postgres: the session has served %d schemas: %w", mostSchemas, lend.ErrWornOut)
	}
	c.details, c.scope, c.dirty, c.readOnlyMeant = details, next, false, false
	if err := c.enterScope(ctx, true); err != nil {
		return err
	}
	if c.misplaced() {
		return errors.New("postgres: the session has turned read-only")
	}
	if c.NeedsPrime() {
		return nil // which will run the hook for the borrower
	}
	if err = c.runHook(ctx); err != nil && !c.pg.IsClosed() && !c.pg.IsBusy() && c.pg.TxStatus() == 'I' {
		return refused(err)
	} else if err != nil {
		return fmt.Errorf("%w: %w", lend.ErrHook, err)
	}
	return nil
}

func refused(err error) error { return fmt.Errorf("%w: %w", lend.ErrRefused, err) }

// enterScope sets c.scope and reads it back, in one round trip. With discard it
// first drops everything that the session holds. A refusal may undo some of that,
// so a session is lent only after a switch that has succeeded.
func (c *conn) enterScope(ctx context.Context, discard bool) error {
	s := c.scope
	c.wire.SetGentle(false)
	c.strayed, c.pinging = false, false
	pipeline := c.pg.StartPipeline(ctx)
	if discard {
		pipeline.SendQueryParams("DISCARD ALL", nil, nil, nil, nil)
	}
	pipeline.SendQueryParams(s.query, s.args, nil, nil, nil)
	err := pipeline.Sync()
	if err == nil && discard {
		_, err = nextRows(pipeline)
	}
	var rows [][][]byte
	var scopeErr error
	if err == nil {
		rows, scopeErr = nextRows(pipeline)
	}
	closeErr := pipeline.Close()
	if _, answered := errors.AsType[*pgconn.PgError](scopeErr); err != nil || c.pg.IsClosed() || scopeErr != nil && !answered {
		return cmp.Or(err, scopeErr, closeErr)
	}
	if discard {
		c.forgetStatements()
		c.dropNotifications()
	}

	if scopeErr = cmp.Or(scopeErr, closeErr); scopeErr == nil {
		scopeErr = s.confirm(rows[0])
	}
	if scopeErr != nil {
		return refused(scopeErr)
	}
	c.readOnlyMeant = c.readOnlyMeant || s.readOnly
	if len(s.Schemas) > 0 {
		c.visited[maphash.String(seed, s.Schemas[0])] = struct{}{}
	}
	return nil
}

func nextRows(pipeline *pgconn.Pipeline) ([][][]byte, error) {
	next, err := pipeline.GetResults()
	reader, ok := next.(*pgconn.ResultReader)
	if !ok {
		return nil, cmp.Or(err, errors.New("the server's answer is out of order"))
	}
	result := reader.Read()
	return result.Rows, result.Err
}
