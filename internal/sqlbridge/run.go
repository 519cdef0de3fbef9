package sqlbridge

import (
	"context"
	"database/sql/driver"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// A runner is one of the two ways to run a statement: for a result, or for rows.
type runner[R any] struct {
	able     func(driver.Conn) bool
	direct   func(context.Context, driver.Conn, string, []driver.NamedValue) (R, error)
	prepared func(context.Context, driver.Stmt, []driver.NamedValue) (R, error)
}

var (
	forResult = runner[driver.Result]{canExec, execOn, execStmt}
	forRows   = runner[driver.Rows]{canQuery, queryOn, queryStmt}
)

// run takes the way that database/sql would: directly if the driver can and
// will, or else prepared. A statement with a pin is always prepared. If run
// returns a statement, the caller must put it back.
func (r runner[R]) run(
	ctx context.Context, s *session, query string, args arguments, p *pin,
) (out R, st *prepared, err error) {
	c := s.Conn
	defer c.noteText(query)
	if p == nil && r.able(c.raw) {
		c.statements.dropIfClosed(c.statements.byQuery[query])
		_ = c.trim() // which has judged its error
		values, err := args.convert(c.raw, nil)
		if err != nil {
			return out, nil, err
		}
		//nolint:errorlint // database/sql honours ErrSkip only unwrapped
		if out, err = r.direct(ctx, c.raw, query, values); err != driver.ErrSkip {
			return out, nil, c.noteError(ctx, query, err)
		}
	}

	if st, err = s.statement(ctx, query, p); err != nil {
		return out, nil, err
	}
	values, err := args.convert(c.raw, st.Stmt)
	if err != nil {
		return out, st, err
	}
	out, err = r.prepared(ctx, st.Stmt, values)
	return out, st, c.noteError(ctx, query, err)
}

// noteText records what a statement that has run may have changed in the session.
func (c *Conn) noteText(query string) {
	if len(c.statements.byQuery) > 0 && sqltext.Reinterprets(query) {
		c.statements.era++
	}
}

// finish lets go of what a statement held.
func (c *Conn) finish(st *prepared, b binding) {
	b.release()
	if st != nil {
		c.statements.put(st)
	}
	_ = c.trim() // which has judged its error
}

// exec runs a statement. lone, unless nil, reports whether it is all of the loan.
func (s *session) exec(ctx context.Context, query string, args arguments, p *pin, lone func() bool) (result driver.Result, err error) {
	if err := s.refuse(ctx, query, lone); err != nil {
		return nil, err
	}
	err = s.call(func() error {
		ctx, b := s.Conn.bind(ctx)
		raw, st, err := forResult.run(ctx, s, query, args, p)
		if err == nil {
			result = detach(raw)
			if s.Conn.mayLeaveTx(lone) && s.Conn.traits.Keeper.InTx(ctx) {
				err = ErrLoneBegin
			}
		}
		s.Conn.finish(st, b)
		return err
	})
	return result, err
}

func (s *session) query(ctx context.Context, query string, args arguments, p *pin, lone func() bool) (result driver.Rows, err error) {
	if err := s.refuse(ctx, query, lone); err != nil {
		return nil, err
	}
	err = s.call(func() error {
		bound, b := s.Conn.bind(ctx)
		raw, st, err := forRows.run(bound, s, query, args, p)
		if err != nil {
			s.Conn.finish(st, b)
			return err
		}
		r := &rows{session: s, raw: raw, ctx: bound, binding: b, query: query, statement: st, lone: s.Conn.mayLeaveTx(lone)}
		r.watch.start(ctx, s)
		result = r.open()
		return nil
	})
	return result, err
}

func (s *session) ping(ctx context.Context) error {
	return s.call(func() error {
		pinger, ok := s.Conn.raw.(driver.Pinger)
		if !ok {
			return nil
		}
		ctx, b := s.Conn.bind(ctx)
		defer b.release()
		err := s.Conn.noteError(ctx, "", pinger.Ping(ctx))
		if err != nil {
			s.Conn.judge(s.Conn.lost())
		}
		return err
	})
}

// detach copies a result, which is read after its connection has moved on.
func detach(raw driver.Result) driver.Result {
	if _, plain := raw.(driver.RowsAffected); plain || raw == nil {
		return raw
	}
	var r result
	r.id, r.idErr = raw.LastInsertId()
	r.affected, r.affectedErr = raw.RowsAffected()
	return &r
}

type result struct {
	id, affected       int64
	idErr, affectedErr error
}

func (r *result) LastInsertId() (int64, error) { return r.id, r.idErr }
func (r *result) RowsAffected() (int64, error) { return r.affected, r.affectedErr }
