// Package fakedialer puts a pool before a fake server, whose keys are database names.
package fakedialer

import (
	"context"
	"database/sql/driver"
	"strings"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

// A Kind is a driver.
type Kind func(*fake.Conn) driver.Conn

// Minimal has no optional interface.
func Minimal(c *fake.Conn) driver.Conn { return fake.NewMinimal(c) }

// Full has them all.
func Full(c *fake.Conn) driver.Conn { return fake.Full{Minimal: fake.NewMinimal(c)} }

// Switchable can also move between tenants whose names begin with the same capital.
func Switchable(c *fake.Conn) driver.Conn {
	return switchable{fake.Full{Minimal: fake.NewMinimal(c)}, c}
}

type switchable struct {
	fake.Full
	conn *fake.Conn
}

func (c switchable) Traits() sqlbridge.Traits {
	return sqlbridge.Traits{Switch: func(ctx context.Context, key any) error {
		return c.conn.Switch(ctx, key.(connectionpool.Details).Database)
	}}
}

// New returns a dialer for server.
func New(server *fake.Server, kind Kind) connectionpool.Dialer { return dialer{server, kind} }

type dialer struct {
	server *fake.Server
	kind   Kind
}

func (d dialer) Dial(ctx context.Context, details connectionpool.Details) (driver.Conn, error) {
	c, err := d.server.Dial(ctx, details.Database)
	if err != nil {
		return nil, err
	}
	return d.kind(c), nil
}

func (dialer) Sharing() lend.Sharing[connectionpool.Details] {
	return func(d connectionpool.Details) (connectionpool.Details, bool, error) {
		first := d.Database[:min(len(d.Database), 1)]
		return connectionpool.Details{Auth: d.Auth, Database: first}, first != strings.ToLower(first), nil
	}
}
