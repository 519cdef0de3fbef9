package postgres

import (
	"context"
	"database/sql/driver"

	"github.com/connectionpool/connectionpool/internal/dialkit"
)

// A stmt runs by its text, which pgx looks up among the statements that it has prepared.
type stmt struct {
	driver.Stmt // nil: its methods without a context are never called
	conn        *conn
	query       string
	inputs      int
	generation  int
}

func (s *stmt) NumInput() int { return s.inputs }

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.ExecContext(ctx, s.query, args)
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}

func (s *stmt) Close() error {
	c := s.conn
	if s.generation != c.generation || c.transactionScope != nil {
		return nil
	}
	c.deallocate = append(c.deallocate, s.query)
	if c.wire.Recovering() {
		return nil // its caller is out of time
	}
	ctx, cancel := context.WithTimeout(context.Background(), dialkit.CleanupTimeout)
	defer cancel()
	return c.doDeferredWork(ctx)
}

func (c *conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	if err := c.beforeStatement(ctx); err != nil {
		return nil, err
	}
	if c.pg.IsClosed() {
		return nil, driver.ErrBadConn
	}
	name := query
	if c.transactionScope != nil {
		name = "" // it runs as any other text, in the mode that its call's scope allows
	}
	description, err := c.pgx.Prepare(ctx, name, query)
	if err != nil {
		return nil, c.explain(err)
	}
	return &stmt{conn: c, query: query, inputs: len(description.ParamOIDs), generation: c.generation}, nil
}

func (c *conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}
