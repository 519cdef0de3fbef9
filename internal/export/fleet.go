package export

import (
	"sync"

	"github.com/connectionpool/connectionpool"
)

// Fleet is how a pool stands in its fleet.
type Fleet struct {
	Name    string
	Budget  int
	Share   int   // connections that its locks cover
	Demand  int   // connections that it could use
	Members int   // 0 while it has no control session
	Trouble error // why it has none
}

// memberships is how the metrics learn of a fleet, of which the pool knows nothing.
var memberships sync.Map // from *connectionpool.ConnectionPool to *Membership

// A Membership is where a member reports.
type Membership struct {
	pool  *connectionpool.ConnectionPool
	mu    sync.Mutex
	fleet Fleet
}

// Enroll records that pool is in a fleet, unless it is in one already.
func Enroll(pool *connectionpool.ConnectionPool, f Fleet) (_ *Membership, ok bool) {
	m := &Membership{pool: pool, fleet: f}
	_, taken := memberships.LoadOrStore(pool, m)
	return m, !taken
}

// Update changes the report.
func (m *Membership) Update(edit func(*Fleet)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	edit(&m.fleet)
}

// End removes the report.
func (m *Membership) End() { memberships.Delete(m.pool) }

// FleetOf returns the latest report of pool's member, if it has one.
func FleetOf(pool *connectionpool.ConnectionPool) (f Fleet, ok bool) {
	m, ok := memberships.Load(pool)
	if ok {
		m.(*Membership).Update(func(latest *Fleet) { f = *latest })
	}
	return f, ok
}
