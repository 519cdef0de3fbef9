package connectionpool

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/middleware"
)

// A Dialer opens connections for a pool.
type Dialer interface {
	// Dial opens one connection. ctx has the values of the caller who caused
	// the dial, but not its deadline: it ends with Config.DialTimeout, or when
	// the pool no longer wants the connection. Dial is called concurrently
	// unless Config.MaxConcurrentDials is 1. A panic becomes an error.
	Dial(ctx context.Context, d Details) (driver.Conn, error)
}

// DialerFunc makes a [Dialer] of a function. If that calls a dialer with scopes, its dials
// are refused, since the pool cannot then ask where each call runs. Use [WrapDriver].
type DialerFunc func(ctx context.Context, d Details) (driver.Conn, error)

// Dial calls f.
func (f DialerFunc) Dial(ctx context.Context, d Details) (driver.Conn, error) { return f(ctx, d) }

// isNil also knows the nil that a failed constructor returned, once it is in a Dialer.
func isNil(d Dialer) bool {
	v := reflect.ValueOf(d)
	return d == nil || (v.Kind() == reflect.Pointer || v.Kind() == reflect.Func) && v.IsNil()
}

// DriverDialer returns a [Dialer] for a driver registered with database/sql.
// dsn gives the data source name for some details, and must escape them as
// the driver requires. An unknown driverName is an error.
func DriverDialer(driverName string, dsn func(Details) string) (Dialer, error) {
	if known := sql.Drivers(); !slices.Contains(known, driverName) {
		return nil, fmt.Errorf("connectionpool: unknown driver %q: import its package (registered: %q)", driverName, known)
	}
	if dsn == nil {
		return nil, errors.New("connectionpool: the dsn function is nil")
	}
	return DialerFunc(func(ctx context.Context, d Details) (driver.Conn, error) {
		conn, err := openDriver(ctx, driverName, dsn(d))
		return conn, d.withoutPassword(err)
	}), nil
}

func openDriver(ctx context.Context, driverName, dsn string) (driver.Conn, error) {
	// sql.Open is the only way to a registered driver. It does not connect,
	// but some drivers make it reject anything but a real DSN.
	db, err := sql.Open(driverName, dsn)
	if err != nil {
		return nil, err
	}
	drv := db.Driver()
	if err := db.Close(); err != nil {
		return nil, err
	}

	return backend.Connect(ctx, drv, dsn)
}

// WrapDriver returns d with middleware around each of its connections, such as otelsql's or sqlhooks':
//
//	dialer = connectionpool.WrapDriver(dialer, func(d driver.Driver) driver.Driver { return otelsql.WrapDriver(d) })
//
// Statements and transactions pass through the wrapper. All else is as with d itself, even if the wrapper hides the
// optional interfaces of package driver: scopes, switches, cancels, pauses and errors. The dialer's own
// statements do not pass through it, and nor do the calls of a postgres.DB, which go to pgx directly. Wraps nest.
//
// wrap is called once. The name that its driver is asked to open has no login in it, and must be passed on unchanged.
func WrapDriver(d Dialer, wrap func(driver.Driver) driver.Driver) Dialer {
	switch {
	case isNil(d):
		return nil
	case wrap == nil:
		return DialerFunc(func(context.Context, Details) (driver.Conn, error) { return nil, errNilFunc })
	}
	return backend.NewDialer(middleware.Wrap(backend.Of(d), wrap))
}
