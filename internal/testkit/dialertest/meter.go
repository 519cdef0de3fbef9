package dialertest

import (
	"context"
	"sync"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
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

// Wrap returns d, metered.
func (m *Meter) Wrap(d connectionpool.Dialer) connectionpool.Dialer {
	return backend.NewDialer[connectionpool.Details](metered{backend.Of(d), m})
}

type metered struct {
	backend.Backend[connectionpool.Details]
	meter *Meter
}

func (m metered) Open(ctx context.Context, details connectionpool.Details, at backend.Location) (backend.Session, error) {
	m.meter.add(1)
	session, err := m.Backend.Open(ctx, details, at)
	if err != nil {
		m.meter.add(-1)
		return nil, err
	}
	return meteredSession{session, m.meter}, nil
}

type meteredSession struct {
	backend.Session
	meter *Meter
}

func (m meteredSession) Close() error {
	defer m.meter.add(-1)
	return m.Session.Close()
}
