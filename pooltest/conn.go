package pooltest

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"slices"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// An outerConn is what the outer pool takes for a connection.
type outerConn struct {
	tx   *tenantTx
	inTx bool // it has the turn on tx
}

func (c *outerConn) BeginTx(ctx context.Context, _ driver.TxOptions) (driver.Tx, error) {
	if c.inTx {
		return nil, errors.New("pooltest: this connection is already in a transaction")
	}
	err := c.tx.begin(ctx)
	c.inTx = err == nil
	return c, err
}

func (c *outerConn) Begin() (driver.Tx, error) {
	return c.BeginTx(context.Background(), driver.TxOptions{})
}
func (c *outerConn) Commit() error   { return c.end(true) }
func (c *outerConn) Rollback() error { return c.end(false) }

func (c *outerConn) end(keep bool) error {
	if !c.inTx {
		return nil
	}
	c.inTx = false
	return c.tx.end(keep)
}

// IsValid and Close undo a transaction that was left open. If that fails, the test has been told.
func (c *outerConn) IsValid() bool {
	_ = c.Rollback()
	return true
}

func (c *outerConn) Close() error {
	_ = c.Rollback()
	return nil
}

// CheckNamedValue leaves arguments to the real connection.
func (*outerConn) CheckNamedValue(*driver.NamedValue) error { return nil }

// do runs a statement in c's transaction, or else in a turn of its own.
func (c *outerConn) do(ctx context.Context, statement func(context.Context) error) (err error) {
	if c.inTx {
		return c.tx.do(ctx, statement)
	}
	if err := c.tx.begin(ctx); err != nil {
		return err
	}
	keep := false
	defer func() {
		if endErr := c.tx.end(keep); endErr != nil {
			err = endErr
		}
	}()
	err = c.tx.do(ctx, statement)
	keep = err == nil
	return err
}

// control carries out query if it begins or ends a transaction, which must not
// reach the server.
func (c *outerConn) control(ctx context.Context, query string) (handled bool, err error) {
	var words [3]string
	for i, rest := 0, query; i < len(words); i++ {
		words[i], rest = sqltext.Keyword(rest)
	}
	var act func() error
	switch first := words[0]; {
	case first == "BEGIN" && words[1] != "NOT", first == "START" && words[1] == "TRANSACTION":
		act = func() error {
			_, err := c.BeginTx(ctx, driver.TxOptions{})
			return err
		}
	case first == "COMMIT", first == "END":
		act = c.Commit
	case first == "ROLLBACK" && !slices.Contains(words[1:], "TO"), first == "ABORT":
		act = c.Rollback
	default:
		return false, nil
	}
	if sqltext.MaybeSeveral(query) {
		return true, errors.New("pooltest: send BEGIN, COMMIT and ROLLBACK as statements of their own, or they would end the sandbox")
	}
	return true, act()
}

func (c *outerConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (result driver.Result, err error) {
	if handled, err := c.control(ctx, query); handled {
		return driver.RowsAffected(0), err
	}
	err = c.do(ctx, func(ctx context.Context) (err error) {
		result, err = c.tx.conn.ExecContext(ctx, query, original(args)...)
		return err
	})
	return result, err
}

func (c *outerConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	result := &buffered{sets: []resultSet{{}}}
	if handled, err := c.control(ctx, query); handled {
		return result, err
	}
	return result, c.do(ctx, func(ctx context.Context) error {
		rows, err := c.tx.conn.QueryContext(ctx, query, original(args)...)
		if err != nil {
			return err
		}
		defer rows.Close()
		return result.fill(rows)
	})
}

// PrepareContext only has the server check query. Its statement runs as text.
func (c *outerConn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	return stmt{c, query}, c.do(ctx, func(ctx context.Context) error {
		prepared, err := c.tx.conn.PrepareContext(ctx, query)
		if err != nil {
			return err
		}
		defer prepared.Close()
		return nil
	})
}

func (c *outerConn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(context.Background(), query)
}

func (c *outerConn) Ping(ctx context.Context) error { return c.do(ctx, c.tx.conn.PingContext) }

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
	conn  *outerConn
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
