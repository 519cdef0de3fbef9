package backend

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"net"
)

// Plain is the session of any driver. It asks the driver what database/sql would ask.
type Plain struct {
	conn   driver.Conn
	closer io.Closer
	used   bool
}

// NewPlain takes charge of conn.
func NewPlain(conn driver.Conn) *Plain {
	if o, ok := conn.(Owner); ok {
		return &Plain{conn: o.Conn, closer: o}
	}
	return &Plain{conn: conn, closer: conn}
}

// An Owner is a connection, and something that must be closed after it. NewPlain takes
// the two apart again, so that the driver's optional interfaces are not lost.
type Owner struct {
	driver.Conn
	Owned io.Closer
}

// Close closes both. It ignores that the driver may have closed its socket already, to cancel a statement.
func (o Owner) Close() error {
	err := o.Conn.Close()
	if errors.Is(err, net.ErrClosed) {
		err = nil
	}
	return errors.Join(err, o.Owned.Close())
}

// Info implements [Session].
func (p *Plain) Info() Info {
	_, resets := p.conn.(driver.SessionResetter)
	return Info{Plain: true, SlowResume: resets}
}

// Resume calls the driver's ResetSession after the first loan. As in database/sql, only [driver.ErrBadConn] counts as a failure.
func (p *Plain) Resume(ctx context.Context) error {
	if conn, resets := p.conn.(driver.SessionResetter); resets && p.used {
		if err := conn.ResetSession(ctx); errors.Is(err, driver.ErrBadConn) {
			return err
		}
	}
	return nil
}

// EndLoan asks the driver's IsValid. If there is none and a call has failed, the session is checked, or closed if it cannot be.
func (p *Plain) EndLoan(failed bool) (Verdict, error) {
	p.used = true
	switch conn := p.conn.(type) {
	case driver.Validator:
		if !conn.IsValid() {
			return Dead, nil
		}
	case driver.Pinger, driver.SessionResetter:
		if failed {
			return Doubtful, nil
		}
	default:
		if failed {
			return Unfit, nil
		}
	}
	return Sound, nil
}

// Check uses the best proof that the driver offers.
func (p *Plain) Check(ctx context.Context) error {
	if conn, validates := p.conn.(driver.Validator); validates && !conn.IsValid() {
		return driver.ErrBadConn
	}
	switch conn := p.conn.(type) {
	case driver.Pinger:
		return conn.Ping(ctx)
	case driver.SessionResetter:
		return conn.ResetSession(ctx)
	}
	return nil
}

//revive:disable:exported // Session describes the rest, for which a plain driver has little or nothing to do.

func (p *Plain) SQL() driver.Conn                             { return p.conn }
func (p *Plain) Unwrap() driver.Conn                          { return p.conn }
func (p *Plain) Close() error                                 { return p.closer.Close() }
func (*Plain) BeginLoan(Scope) bool                           { return false }
func (*Plain) SetUp(context.Context) (bool, error)            { return false, nil }
func (*Plain) Explain(err error) error                        { return err }
func (*Plain) CheckNothingLeft(context.Context) error         { return nil }
func (*Plain) Clean(context.Context) error                    { return nil }
func (*Plain) Switch(context.Context, string, Location) error { return errors.ErrUnsupported }
func (*Plain) ForgetStatements()                              {}
func (*Plain) Interrupt()                                     {}

// Connect opens a connection as database/sql would. The result may be an [Owner].
func Connect(ctx context.Context, drv driver.Driver, dsn string) (driver.Conn, error) {
	withContext, ok := drv.(driver.DriverContext)
	if !ok {
		return drv.Open(dsn)
	}
	connector, err := withContext.OpenConnector(dsn)
	if err != nil {
		return nil, err
	}
	conn, err := connector.Connect(ctx)
	closer, closes := connector.(io.Closer)
	switch {
	case !closes:
		return conn, err
	case err != nil || conn == nil:
		return nil, errors.Join(err, closer.Close())
	}
	// A connector may own what its connections need, so it lives as long as this one.
	return Owner{Conn: conn, Owned: closer}, nil
}
