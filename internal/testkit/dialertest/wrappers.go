package dialertest

import (
	"database/sql/driver"

	"github.com/connectionpool/connectionpool"
)

// Hidden returns d behind the worst kind of middleware, which hides every optional interface of package driver.
func Hidden(d connectionpool.Dialer) connectionpool.Dialer {
	return connectionpool.WrapDriver(d, func(inner driver.Driver) driver.Driver { return hidingDriver{inner} })
}

type (
	hidingDriver struct{ inner driver.Driver }
	hidingConn   struct{ driver.Conn }
	hidingStmt   struct{ driver.Stmt }
	hidingRows   struct{ driver.Rows }
)

func (d hidingDriver) Open(name string) (driver.Conn, error) {
	conn, err := d.inner.Open(name)
	if err != nil {
		return nil, err
	}
	return hidingConn{conn}, nil
}

func (c hidingConn) Prepare(query string) (driver.Stmt, error) {
	stmt, err := c.Conn.Prepare(query)
	if err != nil {
		return nil, err
	}
	return hidingStmt{stmt}, nil
}

func (s hidingStmt) Query(args []driver.Value) (driver.Rows, error) {
	rows, err := s.Stmt.Query(args)
	if err != nil {
		return nil, err
	}
	return hidingRows{rows}, nil
}
