package drivercall

import (
	"context"
	"database/sql/driver"
	"fmt"
	"io"
	"reflect"
)

// A stmt is a relay for a statement.
type stmt struct {
	to     driver.Stmt // nil if it is direct, until the driver has asked for it to be prepared
	direct bool        // see call.skipped
	text   string
	conn   *Relay
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return run(ctx, s, args, s.conn.ExecContext, ExecStmt)
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.passRows(run(ctx, s, args, s.conn.QueryContext, QueryStmt))
}

func run[R any](
	ctx context.Context, s *stmt, args []driver.NamedValue,
	direct func(context.Context, string, []driver.NamedValue) (R, error), prepared func(context.Context, driver.Stmt, []driver.NamedValue) (R, error),
) (result R, err error) {
	if s.direct {
		if result, err = direct(ctx, s.text, args); err != driver.ErrSkip { //nolint:errorlint // database/sql honours it only unwrapped
			return result, err
		}
	}
	if s.to == nil {
		s.to, err = Prepare(ctx, s.conn.to, s.text)
		if err != nil {
			s.to = nil
			return result, err
		}
	}
	if want := s.to.NumInput(); want >= 0 && want != len(args) {
		return result, fmt.Errorf("sql: expected %d arguments, got %d", want, len(args))
	}
	*s.conn.call = call{ctx: ctx, args: args}
	if _, takesNames := s.to.(driver.StmtExecContext); !takesNames && s.conn.under != nil {
		args = make([]driver.NamedValue, len(args))
		for i, arg := range s.conn.call.args {
			args[i] = driver.NamedValue{Ordinal: arg.Ordinal, Value: arg.Value}
		}
	}
	return prepared(ctx, s.to, args)
}

func (s *stmt) Exec(args []driver.Value) (driver.Result, error) {
	return s.ExecContext(s.conn.call.context(), s.conn.call.named(args))
}

func (s *stmt) Query(args []driver.Value) (driver.Rows, error) {
	return s.QueryContext(s.conn.call.context(), s.conn.call.named(args))
}

func (s *stmt) CheckNamedValue(arg *driver.NamedValue) error { return ConvertValue(s.conn, s.to, arg) }

func (s *stmt) NumInput() int {
	if s.direct {
		return -1
	}
	return s.to.NumInput()
}

func (s *stmt) Close() error {
	if s.to == nil {
		return nil
	}
	return s.to.Close()
}

// passRows returns the rows of a query. If they are a wrapper's, it adds the methods that the wrapper lacks.
func (r *Relay) passRows(to driver.Rows, err error) (driver.Rows, error) {
	if err == nil && r.under != nil && r.call.rows != nil {
		to = &rows{to, r.call.rows}
	}
	r.call.rows = to
	return to, err
}

// rows are a wrapper's, and those that it has wrapped.
type rows struct {
	driver.Rows
	under driver.Rows
}

// method returns the wrapper's rows if they have the interface I, and else those under them if they have it.
func method[I any](r *rows) (with I, found bool) {
	if with, found = r.Rows.(I); !found {
		with, found = r.under.(I)
	}
	return with, found
}

func (r *rows) HasNextResultSet() bool {
	sets, ok := method[driver.RowsNextResultSet](r)
	return ok && sets.HasNextResultSet()
}

func (r *rows) NextResultSet() error {
	if sets, ok := method[driver.RowsNextResultSet](r); ok {
		return sets.NextResultSet()
	}
	return io.EOF
}

func (r *rows) ColumnTypeScanType(i int) reflect.Type {
	if types, ok := method[driver.RowsColumnTypeScanType](r); ok {
		return types.ColumnTypeScanType(i)
	}
	return reflect.TypeFor[any]()
}

func (r *rows) ColumnTypeDatabaseTypeName(i int) string {
	if types, ok := method[driver.RowsColumnTypeDatabaseTypeName](r); ok {
		return types.ColumnTypeDatabaseTypeName(i)
	}
	return ""
}

func (r *rows) ColumnTypeLength(i int) (int64, bool) {
	if types, ok := method[driver.RowsColumnTypeLength](r); ok {
		return types.ColumnTypeLength(i)
	}
	return 0, false
}

func (r *rows) ColumnTypeNullable(i int) (bool, bool) {
	if types, ok := method[driver.RowsColumnTypeNullable](r); ok {
		return types.ColumnTypeNullable(i)
	}
	return false, false
}

func (r *rows) ColumnTypePrecisionScale(i int) (int64, int64, bool) {
	if types, ok := method[driver.RowsColumnTypePrecisionScale](r); ok {
		return types.ColumnTypePrecisionScale(i)
	}
	return 0, 0, false
}
