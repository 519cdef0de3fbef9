// Package fakedialer puts a pool before a fake server, whose keys are database names.
package fakedialer

import (
	"context"
	"database/sql/driver"
	"strings"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

// A Kind is a driver.
type Kind func(*fake.Conn) driver.Conn

// Minimal has no optional interface.
func Minimal(c *fake.Conn) driver.Conn { return fake.NewMinimal(c) }

// Full has them all.
func Full(c *fake.Conn) driver.Conn { return fake.Full{Minimal: fake.NewMinimal(c)} }

// Switchable can also move between tenants whose names begin with the same capital.
func Switchable(c *fake.Conn) driver.Conn { return switchable{fake.Full{Minimal: fake.NewMinimal(c)}} }

type switchable struct{ fake.Full }

// New returns a dialer for server. The tenants whose names begin with the same capital share a database of that name.
func New(server *fake.Server, kind Kind) connectionpool.Dialer {
	return Of(func(_ context.Context, d connectionpool.Details) backend.Location {
		if first := d.Database[:min(len(d.Database), 1)]; first != strings.ToLower(first) {
			return backend.Location{SharedDatabase: first}
		}
		return backend.Location{}
	}, func(ctx context.Context, d connectionpool.Details, _ backend.Location) (backend.Session, error) {
		c, err := server.Dial(ctx, d.Database)
		if err != nil {
			return nil, err
		}
		conn := kind(c)
		if _, switches := conn.(switchable); switches {
			return Switching(conn, c.Switch), nil
		}
		return backend.NewPlain(conn), nil
	})
}

// Of returns a dialer whose backend is two functions.
func Of(
	locate func(context.Context, connectionpool.Details) backend.Location,
	open func(context.Context, connectionpool.Details, backend.Location) (backend.Session, error),
) connectionpool.Dialer {
	return backend.NewDialer[connectionpool.Details](&funcs{locate, open})
}

type funcs struct {
	locate func(context.Context, connectionpool.Details) backend.Location
	open   func(context.Context, connectionpool.Details, backend.Location) (backend.Session, error)
}

func (f *funcs) Locate(ctx context.Context, d connectionpool.Details, _ backend.Purpose) (backend.Location, backend.Scope, error) {
	return f.locate(ctx, d), nil, nil
}

func (f *funcs) Open(ctx context.Context, d connectionpool.Details, at backend.Location) (backend.Session, error) {
	return f.open(ctx, d, at)
}

// Switching returns a plain session that can be switched.
func Switching(conn driver.Conn, switchTo func(ctx context.Context, database string) error) backend.Session {
	return switching{backend.NewPlain(conn), switchTo}
}

type switching struct {
	*backend.Plain
	switchTo func(context.Context, string) error
}

func (s switching) Info() backend.Info {
	info := s.Plain.Info()
	info.CanSwitch = true
	return info
}

func (s switching) Switch(ctx context.Context, database string, _ backend.Location) error {
	return s.switchTo(ctx, database)
}
