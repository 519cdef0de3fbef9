package sqlbridge

import (
	"context"
	"database/sql/driver"

	"github.com/connectionpool/connectionpool/internal/drivercall"
	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// A statement is one call of Exec or Query. Its arguments are passed apart, which keeps them off the heap.
type statement struct {
	query       string
	pin         *pin // of the user's prepared statement, or nil
	isWholeLoan bool // the loan ends with it, as on a sql.DB but not on a Tx or a Conn
}

// A runner is one of the two ways to run a statement: for a result, or for rows.
type runner[R any] struct {
	supported func(driver.Conn) bool
	direct    func(context.Context, driver.Conn, string, []driver.NamedValue) (R, error)
	prepared  func(context.Context, driver.Stmt, []driver.NamedValue) (R, error)
}

var (
	forResult = runner[driver.Result]{drivercall.CanExec, drivercall.Exec, drivercall.ExecStmt}
	forRows   = runner[driver.Rows]{drivercall.CanQuery, drivercall.Query, drivercall.QueryStmt}
)

// run sends a statement as database/sql would: directly if the driver supports that, and otherwise
// prepared. A statement with a pin is always prepared. The caller must pass st to Conn.finish.
func (r runner[R]) run(ctx context.Context, l *loan, s statement, args arguments) (out R, st *prepared, err error) {
	c, query, p := l.Conn, s.query, s.pin
	defer c.noteText(query)
	if p == nil && r.supported(c.raw) {
		c.statements.dropIfClosed(c.statements.byQuery[query])
		_ = c.closeDropped() // which has recorded its error in the verdict
		values, err := args.convert(c.raw, nil)
		if err != nil {
			return out, nil, err
		}
		l.hasOutputs = args.haveOutputs(values)
		//nolint:errorlint // database/sql honours ErrSkip only unwrapped
		if out, err = r.direct(ctx, c.raw, query, values); err != driver.ErrSkip {
			return out, nil, c.noteError(ctx, query, err)
		}
	}

	if st, err = l.statement(ctx, query, p); err != nil {
		return out, nil, err
	}
	values, err := args.convert(c.raw, st.Stmt)
	if err != nil {
		return out, st, err
	}
	l.hasOutputs = args.haveOutputs(values)
	out, err = r.prepared(ctx, st.Stmt, values)
	return out, st, c.noteError(ctx, query, err)
}

// noteText stops the use of cached statements if query, which has run, may have changed their meaning.
func (c *Conn) noteText(query string) {
	if len(c.statements.byQuery) > 0 && sqltext.Reinterprets(query) {
		c.statements.generation++
	}
}

// finish lets go of what a statement held.
func (c *Conn) finish(st *prepared, b *binding) {
	b.release()
	if st != nil {
		c.statements.put(st)
	}
	_ = c.closeDropped() // which has recorded its error in the verdict
}

func (l *loan) exec(ctx context.Context, s statement, args arguments) (result driver.Result, err error) {
	if err := l.checkBeforeSending(ctx, s); err != nil {
		return nil, err
	}
	err = l.call(func() error {
		ctx, b := l.Conn.bind(ctx)
		raw, st, err := forResult.run(ctx, l, s, args)
		if err == nil {
			result = copyResult(raw)
		}
		if err == nil && s.isWholeLoan {
			err = l.checkNothingLeft(ctx)
		}
		l.Conn.finish(st, b)
		return err
	})
	return result, err
}

// query returns rows that end the loan, if the statement is all of it.
func (l *loan) query(ctx context.Context, s statement, args arguments) (driver.Rows, error) {
	if err := l.checkBeforeSending(ctx, s); err != nil {
		return nil, err
	}
	var r *rows
	if err := l.call(func() error {
		bound, b := l.Conn.bind(ctx)
		raw, st, err := forRows.run(bound, l, s, args)
		if err != nil {
			l.Conn.finish(st, b)
			return err
		}
		r = &rows{loan: l, raw: raw, ctx: bound, binding: b, query: s.query, statement: st, endsLoan: s.isWholeLoan}
		r.link.Item = r
		l.Conn.rows.PushBack(&r.link)
		r.deadline.start(ctx, l)
		return nil
	}); err != nil {
		return nil, err
	}
	return r.forReader(), nil
}

func (l *loan) ping(ctx context.Context) error {
	return l.call(func() error {
		pinger, ok := l.Conn.raw.(driver.Pinger)
		if !ok {
			return nil
		}
		ctx, b := l.Conn.bind(ctx)
		defer b.release()
		err := l.Conn.noteError(ctx, "", pinger.Ping(ctx))
		if err != nil {
			l.Conn.worsenVerdict(l.Conn.verdictIfLost())
		}
		return err
	})
}

// copyResult copies a result, which is read after its connection has moved on.
func copyResult(raw driver.Result) driver.Result {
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
