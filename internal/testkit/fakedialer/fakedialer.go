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

func (s switchable) Traits() sqlbridge.Traits {
	return sqlbridge.Traits{Switch: func(ctx context.Context, database string) error {
		return s.conn.Switch(ctx, database)
	}}
}

// New returns a dialer for server.
func New(server *fake.Server, kind Kind) connectionpool.Dialer {
	return dialer{lend.NewLocator(locate), server, kind}
}

type dialer struct {
	lend.Locator[connectionpool.Details]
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

// locate has the tenants whose names begin with the same capital share a database of that name.
func locate(_ context.Context, d connectionpool.Details, _ bool) (lend.Placement, lend.CallScope, error) {
	if first := d.Database[:min(len(d.Database), 1)]; first != strings.ToLower(first) {
		return lend.Placement{SharedDatabase: first}, nil, nil
	}
	return lend.Placement{}, nil, nil
}
