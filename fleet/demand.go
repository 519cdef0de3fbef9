package fleet

import (
	"maps"
	"slices"
	"time"

	"github.com/connectionpool/connectionpool"
)

// memory is how long a peak, or a tenant's last call, still counts as demand.
const memory = 4 * time.Second

// A demand works out how many connections a pool could use, from its statistics.
type demand struct {
	most  int
	value int

	at      time.Time // of the last look
	evicted int64
	peaks   []peak
	tenants map[tenant]usage // those that have a slot, or had one lately
}

type peak struct {
	at time.Time
	n  int
}

type tenant struct{ user, database, group string }

type usage struct {
	acquires         int64
	queueTime        time.Duration
	seenAt, calledAt time.Time
}

// measure returns the demand. It rises at once, with a margin, and falls only by a
// third or more, so that a steady load moves nothing.
func (d *demand) measure(p *connectionpool.ConnectionPool, now time.Time) int {
	stats := p.Stats()
	used, padded := d.look(stats, p.StatsByDetails(), now), 1
	if used > 0 {
		used += stats.Reserve
		padded = used + 1 + used/4
	}
	if used > d.value || d.value == 0 || 3*padded <= 2*d.value {
		d.value = padded
	}
	d.value = min(max(d.value, stats.MinConnections), d.most)
	return d.value
}

// look returns the most connections that the pool has had a use for lately.
func (d *demand) look(stats connectionpool.Stats, tenants []connectionpool.DetailsStats, now time.Time) int {
	if d.tenants == nil {
		d.tenants, d.at, d.evicted = make(map[tenant]usage), now, stats.Closed.Evicted
	}
	elapsed := max(now.Sub(d.at), shortestRound)
	busy := int(stats.Closed.Evicted - d.evicted) // each lost a connection that it might have kept
	for name, s := range merge(tenants) {
		u := d.tenants[name]
		n := s.InUse + s.Pending
		if queued := s.QueueTime - u.queueTime; queued > 0 { // in a burst between two looks
			n = max(n, s.Open+int((queued+elapsed-1)/elapsed))
		}
		if s.MaxConnections < stats.MaxConnections { // a limit of its own, which a higher cap would not lift
			n = min(n, s.MaxConnections)
		}
		if busy += n; n > 0 || s.Acquires != u.acquires {
			u.calledAt = now
		}
		d.tenants[name] = usage{s.Acquires, s.QueueTime, now, u.calledAt}
	}
	d.at, d.evicted = now, stats.Closed.Evicted

	maps.DeleteFunc(d.tenants, func(_ tenant, u usage) bool { return now.Sub(u.seenAt) > memory })
	d.peaks = slices.DeleteFunc(append(d.peaks, peak{now, busy}), func(p peak) bool { return now.Sub(p.at) > memory })
	most := 0 // tenants that call seldom need a connection each, or they would evict each other
	for _, u := range d.tenants {
		if now.Sub(u.calledAt) <= memory {
			most++
		}
	}
	for _, p := range d.peaks {
		most = max(most, p.n)
	}
	return most
}

// merge adds up the entries that differ only in their password.
func merge(all []connectionpool.DetailsStats) map[tenant]connectionpool.Stats {
	merged := make(map[tenant]connectionpool.Stats, len(all))
	for _, d := range all {
		name := tenant{d.User, d.Database, d.Group}
		s := merged[name]
		merged[name] = connectionpool.Stats{
			MaxConnections: s.MaxConnections + d.MaxConnections, Open: s.Open + d.Open, InUse: s.InUse + d.InUse,
			Pending: s.Pending + d.Pending, Acquires: s.Acquires + d.Acquires, QueueTime: s.QueueTime + d.QueueTime,
		}
	}
	return merged
}
