package pgsession

import (
	"context"
	"database/sql/driver"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// This file has the methods that database/sql calls.

// Unwrap returns pgx's connection, or nil if the borrower may not have it.
func (s *Session) Unwrap() driver.Conn {
	if s.MayExpose() != nil || s.Expose() != nil {
		return nil
	}
	return s.Conn
}

// explainForSQL is Explain, for database/sql. pgx's adapter returns ErrBadConn whenever nothing
// was sent, even if only the context had ended. That would cost a sound connection.
func (s *Session) explainForSQL(ctx context.Context, err error) error {
	if err == driver.ErrBadConn && ctx.Err() != nil && !s.pg.IsClosed() { //nolint:errorlint // the adapter returns it bare
		s.loan.timedOut = true
		return ctx.Err()
	}
	return s.Explain(err)
}

// values is Args, for database/sql.
func (s *Session) values(args []driver.NamedValue) []driver.NamedValue {
	if s.callsMode == 0 {
		return args
	}
	return append([]driver.NamedValue{{Value: s.callsMode}}, args...)
}

// ExecContext implements driver.ExecerContext.
func (s *Session) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if err := s.Before(ctx, query); err != nil {
		return nil, err
	}
	result, err := s.Conn.ExecContext(ctx, query, s.values(args))
	return result, s.explainForSQL(ctx, err)
}

// QueryContext implements driver.QueryerContext.
func (s *Session) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if err := s.Before(ctx, query); err != nil {
		return nil, err
	}
	rows, err := s.Conn.QueryContext(ctx, query, s.values(args))
	return rows, s.explainForSQL(ctx, err)
}

// Ping checks the borrower's scope too.
func (s *Session) Ping(ctx context.Context) error {
	if err := s.beforeRequest(ctx); err != nil {
		return err
	}
	return s.Check(ctx)
}

// Check implements [backend.Session].
func (s *Session) Check(ctx context.Context) error {
	err := s.catchUp(ctx)
	if err != nil {
		return s.Explain(err)
	}
	s.ready()
	s.loan.pinging = s.pg.TxStatus() == 'I'
	if err = s.Explain(s.pg.Ping(ctx)); err != nil && s.pg.IsClosed() {
		return driver.ErrBadConn
	}
	return err
}

// Prepare implements driver.Conn.
func (s *Session) Prepare(query string) (driver.Stmt, error) {
	return s.PrepareContext(context.Background(), query)
}

// PrepareContext implements driver.ConnPrepareContext.
func (s *Session) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	st := &stmt{session: s, query: query}
	if err := st.prepare(ctx); err != nil {
		return nil, err
	}
	return st, nil
}

// A stmt runs by its text, which pgx looks up among the statements that it has prepared.
type stmt struct {
	driver.Stmt // nil: its methods without a context are never called
	session     *Session
	query       string
	inputs      int
	named       bool
	generation  int
}

func (st *stmt) prepare(ctx context.Context) (err error) {
	s := st.session
	if err := s.Before(ctx, ""); err != nil {
		return err
	}
	if s.pg.IsClosed() {
		return driver.ErrBadConn
	}
	name := st.query
	st.named = !s.pooled || s.mode == pgx.QueryExecModeCacheStatement
	if !st.named {
		name = ""
	}
	s.Describe(func() {
		var description *pgconn.StatementDescription
		if description, err = s.pgx.Prepare(ctx, name, st.query); err == nil {
			st.inputs, st.generation = len(description.ParamOIDs), s.statements.generation
		}
	})
	return s.Explain(err)
}

// before prepares st again if pgx has forgotten it, and would run its text without asking for its types.
func (st *stmt) before(ctx context.Context) error {
	s := st.session
	if !st.named || s.mode != pgx.QueryExecModeExec && s.mode != pgx.QueryExecModeSimpleProtocol {
		return nil
	}
	if err := s.Before(ctx, ""); err != nil || st.generation == s.statements.generation {
		return err
	}
	return st.prepare(ctx)
}

func (st *stmt) NumInput() int { return st.inputs }

func (st *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	if err := st.before(ctx); err != nil {
		return nil, err
	}
	return st.session.ExecContext(ctx, st.query, args)
}

func (st *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	if err := st.before(ctx); err != nil {
		return nil, err
	}
	return st.session.QueryContext(ctx, st.query, args)
}

func (st *stmt) Close() error {
	s := st.session
	if !st.named || st.generation != s.statements.generation {
		return nil
	}
	if s.wire.Recovering() || s.pg.IsBusy() || s.wire.Interrupted() {
		s.wire.MustForget = true
		return nil
	}
	// The server is told with the next request, so nobody waits for it here.
	return s.wire.Swallow(func() error { return s.pgx.Deallocate(context.Background(), st.query) })
}
