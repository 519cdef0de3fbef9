package fleet

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/inside"
)

// demandMemory is how long a peak, or a tenant's last call, still counts as demand.
const demandMemory = 4 * time.Second

// A demand works out how many connections a pool could use, from its statistics.
type demand struct {
	maxCap        int // the cap that the pool was given
	reserve       int // its reserve under that cap
	peakNeed      int // enough for its peaks
	meanNeed      int // enough for its mean load, with short waits
	withListeners int // enough for its listeners, and for its reserve or one connection beside them; 0 if it has none

	at      time.Time // of the last look
	evicted int64
	samples []sample
	tenants map[tenant]usage // those that have a slot, or had one lately
}

// A sample is the load since the one before: of all tenants together, and of the one that has the most.
type sample struct {
	at           time.Time
	all, largest load
}

// A load is a number of connections.
type load struct{ peak, mean float64 }

// usual returns how many connections serve l with short waits. Random arrivals vary by the root of their mean.
func (l load) usual() int { return int(min(l.peak, math.Ceil(l.mean+math.Sqrt(l.mean)))) }

// A tenant is what needs a connection of its own. Tenants that share a database, or differ only in their password, are one.
type tenant struct{ user, database, group, target string }

// A usage is how a tenant stood at one look.
type usage struct {
	open, inUse, pending int
	limit                int // that the user has set, which a higher cap would not lift
	beside               int // its callers, served or waiting, that are not those of its largest part
	acquires             int64
	queueTime            time.Duration
	seenAt, calledAt     time.Time
}

// update returns the demand: enough for the mean load, and for the peaks as far as spare allows.
func (d *demand) update(p *connectionpool.ConnectionPool, spare int, now time.Time) int {
	stats, pool := p.Stats(), inside.Of(p)
	d.takeSample(stats.Closed.Evicted, d.merge(pool.Tenants()), now)
	active := 0 // tenants that call seldom need a connection each, or they would evict each other
	for _, u := range d.tenants {
		if now.Sub(u.calledAt) <= demandMemory {
			active++
		}
	}
	var all, largest load
	for _, s := range d.samples {
		all = load{max(all.peak, s.all.peak), all.mean + s.all.mean/float64(len(d.samples))}
		largest = load{max(largest.peak, s.largest.peak), largest.mean + s.largest.mean/float64(len(d.samples))}
	}
	peak, usual := max(active, int(all.peak)), max(active, all.usual())
	if peak > 0 { // by default one tenant gets only a part of the cap, so that must be higher than what the tenant uses
		peak, usual = max(peak+d.reserve, pool.CapFor(int(largest.peak))), max(usual+d.reserve, pool.CapFor(largest.usual()))
	}
	d.peakNeed, d.meanNeed = cover(d.peakNeed, peak, 1+peak/4), cover(d.meanNeed, usual, 1)
	return min(max(d.meanNeed, min(max(d.peakNeed, pool.CapWanted()), spare), stats.MinConnections, d.withListeners), d.maxCap)
}

// cover returns the next value of a level that must be at least used. The level rises at once, with
// a margin. It falls only when it can fall by a third, so that a steady load does not change it.
func cover(level, used, margin int) int {
	if used > level || level == 0 || 3*(used+margin) <= 2*level {
		return used + margin
	}
	return level
}

func (d *demand) takeSample(evicted int64, present map[tenant]usage, now time.Time) {
	if d.tenants == nil {
		d.tenants, d.at, d.evicted = make(map[tenant]usage), now, evicted
	}
	evictions := float64(evicted - d.evicted) // each shows a tenant that could have used one more connection
	s := sample{at: now, all: load{evictions, evictions}}
	for name, u := range present {
		before := d.tenants[name] // the pool's counts start again when it forgets a tenant, so they can fall
		peak, queue := float64(u.inUse+u.pending), float64(max(u.queueTime-before.queueTime, 0))/float64(max(now.Sub(d.at), shortestRound))
		if queue > 0 { // in a burst between two looks
			peak = max(peak, float64(u.open)+math.Ceil(queue))
		}
		peak = min(peak, float64(u.limit))
		mean := min(peak, float64(u.inUse)+max(float64(u.pending), queue))
		s.all = load{s.all.peak + peak, s.all.mean + mean}
		s.largest = load{max(s.largest.peak, peak-float64(u.beside)), max(s.largest.mean, mean-float64(u.beside))}
		u.seenAt, u.calledAt = now, before.calledAt
		if peak > 0 || u.acquires != before.acquires {
			u.calledAt = now
		}
		d.tenants[name] = u
	}
	d.at, d.evicted = now, evicted
	maps.DeleteFunc(d.tenants, func(_ tenant, u usage) bool { return now.Sub(u.seenAt) > demandMemory })
	d.samples = slices.DeleteFunc(append(d.samples, s), func(s sample) bool { return now.Sub(s.at) > demandMemory })
}

// merge adds up the pool's records for each tenant, and sets withListeners.
func (d *demand) merge(records []inside.Tenant) map[tenant]usage {
	merged := make(map[tenant]usage, len(records))
	d.withListeners = 0
	for _, r := range records {
		if r.Paused {
			r.Pending, r.QueueTime = 0, 0 // more connections would not help
		} else if r.Listens {
			d.withListeners = min(max(d.withListeners, d.reserve, 1)+r.InUse+r.Pending, d.maxCap)
		}
		name := tenant{r.User, cmp.Or(r.SharedDatabase, r.Database), r.Group, r.Target}
		u := merged[name]
		merged[name] = usage{
			open: u.open + r.Open(), inUse: u.inUse + r.InUse, pending: u.pending + r.Pending, limit: u.limit + min(r.Limit, largestBudget),
			beside: u.beside + min(u.inUse+u.pending-u.beside, r.InUse+r.Pending), acquires: u.acquires + r.Acquires, queueTime: u.queueTime + r.QueueTime,
		}
	}
	return merged
}
