package dialkit

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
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

// A Conn wraps the connection of a driver that hides whether a transaction is open. It notes the
// statements that may have changed the session, so that the server is asked only after those.
// A dialer embeds it, and adds the rest of [backend.Session]. One goroutine uses it at a time.
type Conn struct {
	DriverConn
	Details             connectionpool.Details
	AfterConnect, Reset Hook                          // either may be nil
	MultiStatements     bool                          // one call may run several statements
	AfterStatement      func(error)                   // if not nil, is told how each statement went
	WrapRows            func(driver.Rows) driver.Rows // or nil
	// InTx asks the server whether a transaction is open.
	InTx func(context.Context) (bool, error)

	// MayHaveChanged is set by a statement that could have changed the session.
	MayHaveChanged bool

	preparedFor   context.Context // the context that AfterConnect last ran with, until Reset has undone that; else nil
	tx            transaction
	reinterpreted bool // a hook may have changed what prepared statements mean
}

// harmless are the leading keywords that cannot leave a transaction open.
var harmless = []string{"SELECT", "INSERT", "UPDATE", "DELETE", "REPLACE", "WITH", "VALUES", "SHOW"}

func (c *Conn) noteStatement(query string, err error) {
	if errors.Is(err, driver.ErrSkip) {
		return
	}
	if !sqltext.StartsWith(query, harmless...) || c.MultiStatements && sqltext.MaybeSeveral(query) {
		c.MayHaveChanged = true
	}
	c.noteError(err)
}

func (c *Conn) noteError(err error) {
	if err != nil && c.tx.open && !c.tx.ended {
		c.tx.failure = err
	}
	if c.AfterStatement != nil {
		c.AfterStatement(err)
	}
}

func (c *Conn) noteQuery(query string, rows driver.Rows, err error) (driver.Rows, error) {
	c.noteStatement(query, err)
	if err == nil && c.WrapRows != nil {
		rows = c.WrapRows(rows)
	}
	return rows, err
}

// Unwrap returns the driver's connection, on which anything may then happen.
func (c *Conn) Unwrap() driver.Conn {
	c.noteStatement("", nil)
	return c.DriverConn
}

// CheckNamedValue leaves arguments to the driver.
func (c *Conn) CheckNamedValue(arg *driver.NamedValue) error {
	if checker, ok := c.DriverConn.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(arg)
	}
	return driver.ErrSkip
}

// ExecContext calls the driver's, and notes the statement.
func (c *Conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if err := c.checkTx(ctx, query); err != nil {
		return nil, err
	}
	result, err := c.DriverConn.ExecContext(ctx, query, args)
	c.noteStatement(query, err)
	return result, err
}

// QueryContext calls the driver's, and notes the statement.
func (c *Conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if err := c.checkTx(ctx, query); err != nil {
		return nil, err
	}
	rows, err := c.DriverConn.QueryContext(ctx, query, args)
	return c.noteQuery(query, rows, err)
}

// PrepareContext returns the driver's statement, wrapped so that each run is noted.
func (c *Conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	raw, err := c.DriverConn.PrepareContext(ctx, query)
	if err != nil {
		c.noteStatement(query, err)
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
	if err := s.conn.checkTx(ctx, s.query); err != nil {
		return nil, err
	}
	result, err := s.driverStmt.ExecContext(ctx, args)
	s.conn.noteStatement(s.query, err)
	return result, err
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	if err := s.conn.checkTx(ctx, s.query); err != nil {
		return nil, err
	}
	rows, err := s.driverStmt.QueryContext(ctx, args)
	return s.conn.noteQuery(s.query, rows, err)
}

//revive:disable:exported // backend.Session describes these.

func (c *Conn) Resume(ctx context.Context) error { return c.ResetSession(ctx) }
func (c *Conn) Check(ctx context.Context) error  { return c.Ping(ctx) }
func (c *Conn) BeginLoan(backend.Scope) (needsSetUp bool) {
	return c.Reset != nil && (c.AfterConnect != nil || c.reinterpreted)
}

func (c *Conn) Explain(err error) error {
	c.noteError(err)
	return err
}

// ForgetStatements has nothing to do, since only the pool keeps statements, and not the driver.
func (*Conn) ForgetStatements() {}

func (c *Conn) EndLoan(bool) (backend.Verdict, error) {
	switch {
	case !c.IsValid():
		return backend.Dead, nil
	case c.MayHaveChanged || c.Reset != nil:
		return backend.NeedsCleaning, nil
	}
	return backend.Sound, nil
}

// SetUp runs AfterConnect with the borrower's context. If that has run already for the
// dial, its work is reset first, since the dial may have been for another caller.
func (c *Conn) SetUp(ctx context.Context) (reinterpreted bool, err error) {
	if c.preparedFor != nil {
		err = c.Clear(ctx)
	}
	if err == nil {
		err = HookError(c.RunAfterConnect(ctx))
	}
	reinterpreted, c.reinterpreted = c.reinterpreted, false
	return reinterpreted, err
}

// Clear runs the user's Reset, if there is one. Its context has the values of the last borrower's.
func (c *Conn) Clear(ctx context.Context) error {
	if c.Reset == nil {
		return nil
	}
	if borrower := c.preparedFor; borrower != nil {
		values, cancel := context.WithCancel(context.WithoutCancel(borrower))
		defer cancel()
		defer context.AfterFunc(ctx, cancel)()
		ctx, c.preparedFor = values, nil
	}
	return HookError(c.runHook(ctx, c.Reset))
}

// Restart forgets what the last tenant has done, for a session that is about to be reset for another.
func (c *Conn) Restart(d connectionpool.Details) {
	c.Details, c.MayHaveChanged, c.preparedFor, c.reinterpreted = d, false, nil, false
}

// RunAfterConnect runs the hook for new sessions.
func (c *Conn) RunAfterConnect(ctx context.Context) error {
	if c.AfterConnect == nil {
		return nil
	}
	if c.Reset != nil {
		c.preparedFor = ctx
	}
	if err := c.runHook(ctx, c.AfterConnect); err != nil {
		return fmt.Errorf("after connect: %w", err)
	}
	return nil
}

func (c *Conn) runHook(ctx context.Context, hook Hook) error {
	return hook(ctx, c.Details, func(query string, args ...any) error {
		c.reinterpreted = c.reinterpreted || sqltext.Reinterprets(query)
		return c.Run(ctx, query, args...)
	})
}

// Run runs a statement of the dialer's own, which is not noted.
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
