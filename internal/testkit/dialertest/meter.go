package dialertest

import (
	"context"
	"database/sql/driver"
	"sync"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// A Meter counts a dialer's connections, from the start of a dial to the end of
// its close, without asking the pool.
type Meter struct {
	mu         sync.Mutex
	open, peak int
}

// Peak returns the most that were open at once since the last call.
func (m *Meter) Peak() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	peak := m.peak
	m.peak = m.open
	return peak
}

func (m *Meter) add(n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.open += n
	m.peak = max(m.peak, m.open)
}

// Wrap returns d, metered. Its connections must be a [dialkit.DriverConn].
func (m *Meter) Wrap(d connectionpool.Dialer) connectionpool.Dialer {
	return meteredDialer{lend.NewLocator(lend.LocateOf[connectionpool.Details](d)), d, m}
}

type meteredDialer struct {
	lend.Locator[connectionpool.Details]
	inner connectionpool.Dialer
	meter *Meter
}

func (d meteredDialer) Dial(ctx context.Context, details connectionpool.Details) (driver.Conn, error) {
	d.meter.add(1)
	conn, err := d.inner.Dial(ctx, details)
	if err != nil {
		d.meter.add(-1)
		return nil, err
	}
	return metered{conn.(dialkit.DriverConn), d.meter}, nil
}

type metered struct {
	dialkit.DriverConn
	meter *Meter
}

func (m metered) Close() error {
	defer m.meter.add(-1)
	return m.DriverConn.Close()
}

func (m metered) Traits() sqlbridge.Traits { return sqlbridge.TraitsOf(m.DriverConn) }
