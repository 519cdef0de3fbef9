package pooltest

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
)

// An sqlConn is a session as database/sql sees it.
type sqlConn struct {
	session *session
	turn    *turn           // of the test's open transaction, or nil
	txCtx   context.Context // that began that transaction
}

func (c *sqlConn) real() *sql.Conn { return c.session.tx.conn }

func (c *sqlConn) takeTurn(ctx context.Context) (*turn, error) {
	return c.session.tx.takeTurn(ctx, c.session, callSite(), c.session.tx.run)
}

func (c *sqlConn) BeginTx(ctx context.Context, _ driver.TxOptions) (_ driver.Tx, err error) {
	if c.turn != nil {
		return nil, errors.New("pooltest: this connection is already in a transaction")
	}
	c.txCtx = ctx
	ctx, done := c.session.startStatement(ctx)
	defer done()
	c.turn, err = c.takeTurn(ctx)
	return c, err
}

func (c *sqlConn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}

func (c *sqlConn) Commit() error   { return c.end(true) }
func (c *sqlConn) rollBack() error { return c.end(false) }

func (c *sqlConn) Rollback() error {
	if c.turn != nil {
		c.session.noteEnd(c.txCtx, leak{"a transaction", c.turn.callSite})
	}
	return c.rollBack()
}

func (c *sqlConn) end(keep bool) error {
	ending := c.turn
	if ending == nil {
		return nil
	}
	c.turn = nil
	return ending.end(keep)
}

// Close is never called, since the pool closes the session instead.
func (c *sqlConn) Close() error { return c.session.Close() }

// CheckNamedValue leaves arguments to the real connection.
func (*sqlConn) CheckNamedValue(*driver.NamedValue) error { return nil }

// do runs a statement in c's transaction, or else in a turn of its own.
func (c *sqlConn) do(ctx context.Context, statement func(context.Context) error) (err error) {
	ctx, done := c.session.startStatement(ctx)
	defer done()
	if c.turn != nil {
		return c.turn.do(ctx, statement)
	}
	own, err := c.takeTurn(ctx)
	if err != nil {
		return err
	}
	keep := false
	defer func() { err = cmp.Or(own.end(keep), err) }()
	err = own.do(ctx, statement)
	keep = err == nil
	return err
}

// control carries out query if it begins or ends a transaction.
func (c *sqlConn) control(ctx context.Context, query string) (handled bool, err error) {
	statement, err := readControl(query)
	if err == nil && statement.ends {
		err = c.end(statement.commits)
	}
	if err == nil && statement.begins {
		_, err = c.BeginTx(ctx, driver.TxOptions{})
	}
	return statement != control{}, err
}

func (c *sqlConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (result driver.Result, err error) {
	if handled, err := c.control(ctx, query); handled {
		return driver.RowsAffected(0), err
	}
	err = c.do(ctx, func(ctx context.Context) (err error) {
		result, err = c.real().ExecContext(ctx, query, original(args)...)
		return err
	})
	return result, err
}

func (c *sqlConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	opened := leak{"rows", callSite()}
	result := &buffered{sets: []resultSet{{}}, onClose: func() { c.session.noteEnd(ctx, opened) }}
	if handled, err := c.control(ctx, query); handled {
		return result, err
	}
	return result, c.do(ctx, func(ctx context.Context) error {
		rows, err := c.real().QueryContext(ctx, query, original(args)...)
		if err != nil {
			return err
		}
		defer rows.Close()
		return result.fill(rows)
	})
}

// PrepareContext only has the server check query. Its statement runs as text.
func (c *sqlConn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	return stmt{c, query}, c.do(ctx, func(ctx context.Context) error {
		prepared, err := c.real().PrepareContext(ctx, query)
		if err != nil {
			return err
		}
		defer prepared.Close()
		return nil
	})
}

func (c *sqlConn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

func (c *sqlConn) Ping(ctx context.Context) error { return c.do(ctx, c.real().PingContext) }

func original(args []driver.NamedValue) []any {
	values := make([]any, len(args))
	for i, arg := range args {
		values[i] = arg.Value
		if arg.Name != "" {
			values[i] = sql.Named(arg.Name, arg.Value)
		}
	}
	return values
}

type stmt struct {
	conn  *sqlConn
	query string
}

func (stmt) Close() error                               { return nil }
func (stmt) NumInput() int                              { return -1 }
func (stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errors.ErrUnsupported }
func (stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errors.ErrUnsupported }

func (s stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.ExecContext(ctx, s.query, args)
}

func (s stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}
