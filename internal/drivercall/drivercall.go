// Package drivercall makes one call on a driver as database/sql would: by its context method if it has one, and by the old method if not.
package drivercall

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
)

// CanExec reports whether conn has a method for Exec.
func CanExec(conn driver.Conn) bool {
	switch conn.(type) {
	case driver.ExecerContext, driver.Execer:
		return true
	}
	return false
}

// CanQuery reports whether conn has a method for Query.
func CanQuery(conn driver.Conn) bool {
	switch conn.(type) {
	case driver.QueryerContext, driver.Queryer:
		return true
	}
	return false
}

// Exec runs a statement without preparing it.
func Exec(ctx context.Context, conn driver.Conn, query string, args []driver.NamedValue) (driver.Result, error) {
	if conn, ok := conn.(driver.ExecerContext); ok {
		return conn.ExecContext(ctx, query, args)
	}
	values, err := positional(ctx, args)
	if err != nil {
		return nil, err
	}
	return conn.(driver.Execer).Exec(query, values)
}

// Query runs a query without preparing it.
func Query(ctx context.Context, conn driver.Conn, query string, args []driver.NamedValue) (driver.Rows, error) {
	if conn, ok := conn.(driver.QueryerContext); ok {
		return conn.QueryContext(ctx, query, args)
	}
	values, err := positional(ctx, args)
	if err != nil {
		return nil, err
	}
	return conn.(driver.Queryer).Query(query, values)
}

// ExecStmt runs a prepared statement.
func ExecStmt(ctx context.Context, stmt driver.Stmt, args []driver.NamedValue) (driver.Result, error) {
	if stmt, ok := stmt.(driver.StmtExecContext); ok {
		return stmt.ExecContext(ctx, args)
	}
	values, err := positional(ctx, args)
	if err != nil {
		return nil, err
	}
	return stmt.Exec(values)
}

// QueryStmt runs a prepared query.
func QueryStmt(ctx context.Context, stmt driver.Stmt, args []driver.NamedValue) (driver.Rows, error) {
	if stmt, ok := stmt.(driver.StmtQueryContext); ok {
		return stmt.QueryContext(ctx, args)
	}
	values, err := positional(ctx, args)
	if err != nil {
		return nil, err
	}
	return stmt.Query(values)
}

// Prepare prepares a statement.
func Prepare(ctx context.Context, conn driver.Conn, query string) (driver.Stmt, error) {
	if conn, ok := conn.(driver.ConnPrepareContext); ok {
		return conn.PrepareContext(ctx, query)
	}
	return conn.Prepare(query)
}

// Begin begins a transaction.
func Begin(ctx context.Context, conn driver.Conn, opts driver.TxOptions) (driver.Tx, error) {
	if conn, ok := conn.(driver.ConnBeginTx); ok {
		return conn.BeginTx(ctx, opts)
	}
	switch {
	case opts.Isolation != 0:
		return nil, errors.New("sql: driver does not support non-default isolation level")
	case opts.ReadOnly:
		return nil, errors.New("sql: driver does not support read-only transactions")
	}
	return conn.Begin()
}

// positional readies args for an old method, which is its last chance to heed ctx.
func positional(ctx context.Context, args []driver.NamedValue) ([]driver.Value, error) {
	var err error
	values := make([]driver.Value, len(args))
	for i, arg := range args {
		values[i] = arg.Value
		if arg.Name != "" {
			err = errors.New("sql: driver does not support the use of Named Parameters")
		}
	}
	return values, cmp.Or(err, ctx.Err())
}
