package dialkit

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// DriverConn is what both the mysql and the sqlite driver's connections offer.
type DriverConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.Pinger
	driver.SessionResetter
	driver.Validator
}

// A Hook is a user's function that prepares a session with statements.
type Hook func(ctx context.Context, d connectionpool.Details, exec func(query string, args ...any) error) error

// A Conn watches the statements on a connection whose driver hides whether a
// transaction is open, so that only a session that may have one is asked. With
// InTx and Tidy from its dialer, it is a [sqlbridge.Keeper].
type Conn struct {
	DriverConn
	Details             connectionpool.Details
	AfterConnect, Reset Hook        // either may be nil
	Several             bool        // one call may run several statements
	Ran                 func(error) // if not nil, is told how each statement went

	// Suspect is set by a statement that could have changed the session.
	Suspect bool

	primedFor     context.Context // under Reset, whose hook has run since the last one; else nil
	reinterpreted bool            // by a hook
}

// harmless are the leading keywords that cannot leave a transaction open.
var harmless = []string{"SELECT", "INSERT", "UPDATE", "DELETE", "REPLACE", "WITH", "VALUES", "SHOW"}

func (c *Conn) watch(query string, err error) {
	if errors.Is(err, driver.ErrSkip) {
		return
	}
	if !sqltext.StartsWith(query, harmless...) || c.Several && sqltext.MaybeSeveral(query) {
		c.Suspect = true
	}
	if c.Ran != nil {
		c.Ran(err)
	}
}

// Unwrap returns the driver's connection, on which anything may then happen.
func (c *Conn) Unwrap() driver.Conn {
	c.watch("", nil)
	return c.DriverConn
}

// CheckNamedValue leaves arguments to the driver.
func (c *Conn) CheckNamedValue(arg *driver.NamedValue) error {
	if checker, ok := c.DriverConn.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(arg)
	}
	return driver.ErrSkip
}

// ExecContext is the driver's, watched.
func (c *Conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	result, err := c.DriverConn.ExecContext(ctx, query, args)
	c.watch(query, err)
	return result, err
}

// QueryContext is the driver's, watched.
func (c *Conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := c.DriverConn.QueryContext(ctx, query, args)
	c.watch(query, err)
	return rows, err
}

// PrepareContext returns the driver's statement, watched.
func (c *Conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	raw, err := c.DriverConn.PrepareContext(ctx, query)
	if err != nil {
		c.watch(query, err)
		return nil, err
	}
	return &stmt{raw.(driverStmt), c, query}, nil
}

type driverStmt interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

type stmt struct {
	driverStmt
	conn  *Conn
	query string
}

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	result, err := s.driverStmt.ExecContext(ctx, args)
	s.conn.watch(s.query, err)
	return result, err
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := s.driverStmt.QueryContext(ctx, args)
	s.conn.watch(s.query, err)
	return rows, err
}

// Resume is the driver's own check.
func (c *Conn) Resume(ctx context.Context) error { return c.ResetSession(ctx) }

// MaybeInTx implements [sqlbridge.Keeper].
func (c *Conn) MaybeInTx() bool { return c.Suspect }

// Condition implements [sqlbridge.Keeper].
func (c *Conn) Condition() sqlbridge.Condition {
	switch {
	case !c.IsValid():
		return sqlbridge.Lost
	case c.Suspect || c.Reset != nil:
		return sqlbridge.Cluttered
	}
	return sqlbridge.Clean
}

// NeedsPrime implements [sqlbridge.Keeper].
func (c *Conn) NeedsPrime() bool { return c.Reset != nil && c.AfterConnect != nil }

// Prime runs the hook for new sessions again. After a dial it first undoes the
// hook's last run, whose caller may have left.
func (c *Conn) Prime(ctx context.Context) (reinterpreted bool, err error) {
	if c.primedFor != nil {
		err = c.Clear(ctx)
	}
	if err == nil {
		err = HookError(c.Connected(ctx))
	}
	reinterpreted, c.reinterpreted = c.reinterpreted, false
	return reinterpreted, err
}

// Clear runs the user's reset, if there is one, with the values of the borrower that it follows.
func (c *Conn) Clear(ctx context.Context) error {
	if c.Reset == nil {
		return nil
	}
	if borrower := c.primedFor; borrower != nil {
		values, cancel := context.WithCancel(context.WithoutCancel(borrower))
		defer cancel()
		defer context.AfterFunc(ctx, cancel)()
		ctx, c.primedFor = values, nil
	}
	return HookError(c.run(ctx, c.Reset))
}

// Connected runs the hook for new sessions.
func (c *Conn) Connected(ctx context.Context) error {
	if c.AfterConnect == nil {
		return nil
	}
	if c.Reset != nil {
		c.primedFor = ctx
	}
	if err := c.run(ctx, c.AfterConnect); err != nil {
		return fmt.Errorf("after connect: %w", err)
	}
	return nil
}

func (c *Conn) run(ctx context.Context, hook Hook) error {
	return hook(ctx, c.Details, func(query string, args ...any) error {
		c.reinterpreted = c.reinterpreted || sqltext.Reinterprets(query)
		return c.Run(ctx, query, args...)
	})
}

// Run runs a statement of the dialer's own, unwatched.
func (c *Conn) Run(ctx context.Context, query string, args ...any) error {
	values := make([]driver.NamedValue, len(args))
	for i, arg := range args {
		value, err := driver.DefaultParameterConverter.ConvertValue(arg)
		if err != nil {
			return fmt.Errorf("argument %d: %w", i+1, err)
		}
		values[i] = driver.NamedValue{Ordinal: i + 1, Value: value}
	}
	if _, err := c.DriverConn.ExecContext(ctx, query, values); !errors.Is(err, driver.ErrSkip) {
		return err
	}
	raw, err := c.DriverConn.PrepareContext(ctx, query)
	if err != nil {
		return err
	}
	_, err = raw.(driverStmt).ExecContext(ctx, values)
	return errors.Join(err, raw.Close())
}
