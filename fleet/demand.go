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
	maxCap    int // the cap that the pool was given
	reserve   int // its reserve under that cap
	peakNeed  int // enough for its peaks
	meanNeed  int // enough for its mean load, with short waits
	listeners int // that have a connection, or wait for one

	at      time.Time // of the last look
	evicted int64
	samples []sample
	tenants map[tenant]usage // those that have a slot, or had one lately
}

// A sample is the load since the one before, in connections.
type sample struct {
	at   time.Time
	peak int
	mean float64
	// The same, of the tenant that has the most.
	largestPeak int
	largestMean float64
}

// A tenant is what needs a connection of its own. Tenants that share a database are one.
type tenant struct{ user, database, group, target string }

type usage struct {
	acquires         int64
	queueTime        time.Duration
	seenAt, calledAt time.Time
}

// update returns the demand: enough for the mean load, and for the peaks as far as spare allows.
func (d *demand) update(p *connectionpool.ConnectionPool, spare int, now time.Time) int {
	stats := p.Stats()
	d.takeSample(stats, inside.Of(p).Tenants(), now)
	active := 0 // tenants that call seldom need a connection each, or they would evict each other
	for _, u := range d.tenants {
		if now.Sub(u.calledAt) <= demandMemory {
			active++
		}
	}
	peak, mean := active, 0.0
	largestPeak, largestMean := 0, 0.0
	for _, l := range d.samples {
		peak, mean = max(peak, l.peak), mean+l.mean/float64(len(d.samples))
		largestPeak, largestMean = max(largestPeak, l.largestPeak), largestMean+l.largestMean/float64(len(d.samples))
	}
	usual := min(peak, max(active, withShortWaits(mean)))
	if peak > 0 {
		// By default one tenant gets only a part of the cap, so the cap must be higher than what that tenant uses.
		capFor := inside.Of(p).CapFor
		peak, usual = max(peak+d.reserve, capFor(largestPeak)), max(usual+d.reserve, capFor(min(largestPeak, withShortWaits(largestMean))))
	}
	d.peakNeed, d.meanNeed = cover(d.peakNeed, peak, 1+peak/4), cover(d.meanNeed, usual, 1)
	return min(max(d.meanNeed, min(max(d.peakNeed, inside.Of(p).CapWanted()), spare), stats.MinConnections, d.withListeners()), d.maxCap)
}

// withShortWaits returns how many connections serve a mean load. Random arrivals vary by the root of their mean.
func withShortWaits(mean float64) int { return int(math.Ceil(mean + math.Sqrt(mean))) }

// withListeners returns the cap that leaves the reserve, or one connection, beside the listeners', or 0 if there are none.
func (d *demand) withListeners() int {
	if d.listeners == 0 {
		return 0
	}
	return min(d.listeners+max(d.reserve, 1), d.maxCap)
}

// cover returns the next value of a level that must be at least used. The level rises at once, with
// a margin. It falls only when it can fall by a third, so that a steady load does not change it.
func cover(level, used, margin int) int {
	if used > level || level == 0 || 3*(used+margin) <= 2*level {
		return used + margin
	}
	return level
}

func (d *demand) takeSample(stats connectionpool.Stats, tenants []inside.Tenant, now time.Time) {
	if d.tenants == nil {
		d.tenants, d.at, d.evicted = make(map[tenant]usage), now, stats.Closed.Evicted
	}
	elapsed := max(now.Sub(d.at), shortestRound)
	evicted := int(stats.Closed.Evicted - d.evicted) // each eviction shows a tenant that could have used one more connection
	l := sample{at: now, peak: evicted, mean: float64(evicted)}
	d.listeners = 0
	for _, t := range tenants {
		if t.Listens && !t.Paused {
			d.listeners += t.InUse + t.Pending
		}
	}
	for name, s := range merge(tenants) {
		u := d.tenants[name]
		// The pool's counts start again when it forgets a tenant, so they can fall.
		peak, queue := s.InUse+s.Pending, float64(max(s.QueueTime-u.queueTime, 0))/float64(elapsed)
		if queue > 0 { // in a burst between two looks
			peak = max(peak, s.Open+int(math.Ceil(queue)))
		}
		peak = min(peak, s.MaxConnections) // a limit that the user has set, which a higher cap would not lift
		mean := min(float64(peak), float64(s.InUse)+max(float64(s.Pending), queue))
		l.peak, l.mean = l.peak+peak, l.mean+mean
		// The default limit is for each tenant, even if it shares a database.
		largest := min(peak, s.largest+peak-s.InUse-s.Pending)
		l.largestPeak, l.largestMean = max(l.largestPeak, largest), max(l.largestMean, min(mean, float64(largest)))
		if peak > 0 || s.Acquires != u.acquires {
			u.calledAt = now
		}
		d.tenants[name] = usage{s.Acquires, s.QueueTime, now, u.calledAt}
	}
	d.at, d.evicted = now, stats.Closed.Evicted

	maps.DeleteFunc(d.tenants, func(_ tenant, u usage) bool { return now.Sub(u.seenAt) > demandMemory })
	d.samples = slices.DeleteFunc(append(d.samples, l), func(l sample) bool { return now.Sub(l.at) > demandMemory })
}

// A load is how a tenant stands.
type load struct {
	connectionpool.Stats
	largest int // the most callers, served or waiting, of one of the entries that it sums up
}

// merge adds up the entries that differ only in their password, or share a database.
func merge(all []inside.Tenant) map[tenant]load {
	merged := make(map[tenant]load, len(all))
	for _, d := range all {
		if d.Paused {
			d.Pending, d.QueueTime = 0, 0 // more connections would not help
		}
		name := tenant{d.User, cmp.Or(d.SharedDatabase, d.Database), d.Group, d.Target}
		s := merged[name]
		s.largest = max(s.largest, d.InUse+d.Pending)
		s.Stats = connectionpool.Stats{
			MaxConnections: s.MaxConnections + min(d.Limit, largestBudget), Open: s.Open + d.Open(), InUse: s.InUse + d.InUse,
			Pending: s.Pending + d.Pending, Acquires: s.Acquires + d.Acquires, QueueTime: s.QueueTime + d.QueueTime,
		}
		merged[name] = s
	}
	return merged
}
