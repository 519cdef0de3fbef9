package pooltest

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"slices"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// A view is what the outer pool takes for a connection.
type view struct {
	box  *box
	inTx bool // it has the box's turn
}

func (v *view) BeginTx(ctx context.Context, _ driver.TxOptions) (driver.Tx, error) {
	if v.inTx {
		return nil, errors.New("pooltest: this connection is already in a transaction")
	}
	err := v.box.begin(ctx)
	v.inTx = err == nil
	return v, err
}

func (v *view) Begin() (driver.Tx, error) { return v.BeginTx(context.Background(), driver.TxOptions{}) }
func (v *view) Commit() error             { return v.end(true) }
func (v *view) Rollback() error           { return v.end(false) }

func (v *view) end(keep bool) error {
	if !v.inTx {
		return nil
	}
	v.inTx = false
	return v.box.end(keep)
}

// IsValid and Close undo a transaction that was left open. If that fails, the test has been told.
func (v *view) IsValid() bool {
	_ = v.Rollback()
	return true
}

func (v *view) Close() error {
	_ = v.Rollback()
	return nil
}

// CheckNamedValue leaves arguments to the real connection.
func (*view) CheckNamedValue(*driver.NamedValue) error { return nil }

// do runs a statement in v's transaction, or else in a turn of its own.
func (v *view) do(ctx context.Context, statement func(context.Context) error) (err error) {
	if v.inTx {
		return v.box.do(ctx, statement)
	}
	if err := v.box.begin(ctx); err != nil {
		return err
	}
	keep := false
	defer func() {
		if endErr := v.box.end(keep); endErr != nil {
			err = endErr
		}
	}()
	err = v.box.do(ctx, statement)
	keep = err == nil
	return err
}

// control carries out query if it begins or ends a transaction, which must not
// reach the server.
func (v *view) control(ctx context.Context, query string) (handled bool, err error) {
	var words [3]string
	for i, rest := 0, query; i < len(words); i++ {
		words[i], rest = sqltext.Keyword(rest)
	}
	var act func() error
	switch first := words[0]; {
	case first == "BEGIN" && words[1] != "NOT", first == "START" && words[1] == "TRANSACTION":
		act = func() error {
			_, err := v.BeginTx(ctx, driver.TxOptions{})
			return err
		}
	case first == "COMMIT", first == "END":
		act = v.Commit
	case first == "ROLLBACK" && !slices.Contains(words[1:], "TO"), first == "ABORT":
		act = v.Rollback
	default:
		return false, nil
	}
	if sqltext.MaybeSeveral(query) {
		return true, errors.New("pooltest: send BEGIN, COMMIT and ROLLBACK as statements of their own, or they would end the sandbox")
	}
	return true, act()
}

func (v *view) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (result driver.Result, err error) {
	if handled, err := v.control(ctx, query); handled {
		return driver.RowsAffected(0), err
	}
	err = v.do(ctx, func(ctx context.Context) (err error) {
		result, err = v.box.conn.ExecContext(ctx, query, original(args)...)
		return err
	})
	return result, err
}

func (v *view) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	result := &buffered{sets: []resultSet{{}}}
	if handled, err := v.control(ctx, query); handled {
		return result, err
	}
	return result, v.do(ctx, func(ctx context.Context) error {
		rows, err := v.box.conn.QueryContext(ctx, query, original(args)...)
		if err != nil {
			return err
		}
		defer rows.Close()
		return result.fill(rows)
	})
}

// PrepareContext only has the server check query. Its statement runs as text.
func (v *view) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	return stmt{v, query}, v.do(ctx, func(ctx context.Context) error {
		prepared, err := v.box.conn.PrepareContext(ctx, query)
		if err != nil {
			return err
		}
		defer prepared.Close()
		return nil
	})
}

func (v *view) Prepare(query string) (driver.Stmt, error) {
	return v.PrepareContext(context.Background(), query)
}

func (v *view) Ping(ctx context.Context) error { return v.do(ctx, v.box.conn.PingContext) }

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
	view  *view
	query string
}

func (stmt) Close() error                               { return nil }
func (stmt) NumInput() int                              { return -1 }
func (stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errors.ErrUnsupported }
func (stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errors.ErrUnsupported }

func (s stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.view.ExecContext(ctx, s.query, args)
}

func (s stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.view.QueryContext(ctx, s.query, args)
}
