package connectionpool

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/connectionpool/connectionpool/internal/fair"
)

// Stats is a snapshot of a pool. The int fields say how things stand, and the
// others count from the start.
type Stats struct {
	MaxConnections int // the cap
	Open           int // every slot taken: InUse + Idle + Dialing + Checking + Closing
	InUse          int // lent to a caller
	Idle           int // ready to be lent
	Pending        int // callers waiting, whether in the queue or for a dial

	Dialing        int // being opened
	Checking       int // being pinged, cleaned after a loan, or switched to another tenant
	Closing        int // being closed
	MinConnections int // the sum of the minimums set with SetMinConnections

	Acquires   int64 // connections lent
	Dials      int64 // dials started
	DialErrors int64 // dials that failed
	Waits      int64 // callers who waited for more than their own dial or check

	QueueTime time.Duration // what those waits add up to, without the dial or check
	DialTime  time.Duration // what the finished dials add up to

	Refused RefusalCounts
	Closed  CloseCounts

	// DroppedEvents counts the log records and events that a handler or
	// observer was too slow to take.
	DroppedEvents int64

	Reserve int // Config.Reserve, or less under a lowered cap; 0 in a tenant's Stats

	// A switch moves a connection between tenants that share a database, with no dial.
	Switches     int64         // switches started
	SwitchErrors int64         // switches that failed
	SwitchTime   time.Duration // what the finished switches add up to

	// Starved counts the callers whose deadline or Config.AcquireTimeout ended their wait,
	// outside a pause. They are in Refused too, beside clients that hung up and planned pauses.
	Starved int64

	// ReadAhead counts the results that were read into memory to free their connection. See Config.ReadAhead.
	ReadAhead int64
}

// RefusalCounts counts the callers who got no connection, by cause.
type RefusalCounts struct {
	Timeout    int64 // ErrAcquireTimeout
	Exhausted  int64 // ErrPoolExhausted
	Overloaded int64 // ErrOverloaded
	DialFailed int64 // given a dial's error
	Canceled   int64 // their context ended while they waited
	PoolClosed int64 // turned away while the pool was closing
	Suspended  int64 // ErrSuspended
}

// CloseCounts counts the connections that the pool has closed or is closing, by reason.
type CloseCounts struct {
	Evicted     int64 // to make room for another tenant, or on a full server
	IdleTimeout int64 // Config.IdleTimeout
	Lifetime    int64 // Config.MaxLifetime
	Broken      int64 // found dead
	Discarded   int64 // given back unfit for reuse, or under Config.DiscardOnError
	HoldTimeout int64 // Config.MaxHoldTime
	Drained     int64 // Drain, Suspend or Pause
	Resized     int64 // the cap or a Share.Max was lowered
	PoolClosed  int64 // Shutdown or Close
}

// DetailsStats is the part of a pool's [Stats] that one tenant accounts for.
// Its MaxConnections is the most that it may have. The pool forgets a tenant
// that has no connection, caller or minimum, and its counts then restart.
type DetailsStats struct {
	User, Database string
	Stats
	Group  string // its [Share.Group]
	Target string // as given to [WithTarget]
}

// Stats returns a snapshot that includes every call that has returned. It
// still works after Close.
func (cm *ConnectionManager[K, C]) Stats() Stats {
	if stats, running := ask(cm.inbox, (*manager).poolStats); running {
		return stats
	}
	return cm.final.stats
}

// Stats returns a snapshot that includes every call that has returned. It still
// works after Close.
func (p *ConnectionPool) Stats() Stats { return p.manager.Stats() }

// StatsByDetails says who is using the pool, those with the most connections
// and then the most waiting callers first. Details that differ only in their
// password, group or target have an entry each. Shared sessions that are nobody's, after a
// switch was refused, are listed under the shared name. It takes time in proportion
// to the number of entries.
func (p *ConnectionPool) StatsByDetails() []DetailsStats {
	reports, _ := ask(p.manager.inbox, (*manager).reportTenants)
	all := make([]DetailsStats, len(reports))
	for i, t := range reports {
		all[i] = DetailsStats{User: t.details().Auth.User, Database: t.details().Database, Stats: t.stats, Group: t.group, Target: t.target}
	}
	slices.SortFunc(all, func(a, b DetailsStats) int {
		return cmp.Or(b.Open-a.Open, b.Pending-a.Pending,
			cmp.Compare(a.Database, b.Database), cmp.Compare(a.User, b.User), cmp.Compare(a.Group, b.Group), cmp.Compare(a.Target, b.Target))
	})
	return all
}

// A tenantReport is a copy of what the manager knows of a tenant.
type tenantReport struct {
	tenantName[any]
	stats             Stats
	share             fair.Share
	longestWait       time.Duration
	cause             waitCause // zero if nobody waits
	suspended, paused bool
	dialErr           error
	retryIn           time.Duration
}

func (m *manager) reportTenants() []tenantReport {
	reports := make([]tenantReport, 0, m.tenants.Len())
	for t := range m.tenants.All {
		share := t.account.Share()
		limit := min(m.policy.Cap(), m.policy.TenantLimit(), share.Max)
		r := tenantReport{
			tenantName: t.name, share: share, stats: t.counters.stats(limit, t.pending(), &t.account.Counts),
			suspended: t.suspended, paused: t.paused, dialErr: t.failures.last.err, retryIn: max(t.failures.retryAt-m.now(), 0),
		}
		if w := t.queue.Front(); w != nil {
			r.longestWait, r.cause = m.now()-w.since, t.whyWaiting()
		}
		reports = append(reports, r)
	}
	return reports
}

func (m *manager) poolStats() Stats {
	stats := m.counters.stats(m.policy.Cap(), m.pending, m.counts)
	stats.Reserve, stats.DroppedEvents = m.policy.Reserve(), m.sinks.dropped
	return stats
}

type refusalReason uint8

const (
	refusedTimeout refusalReason = iota
	refusedExhausted
	refusedOverloaded
	refusedDial
	refusedCanceled
	refusedClosed
	refusedSuspended
	refusalReasons
)

type closeReason uint8

const (
	closedEvicted closeReason = iota
	closedIdle
	closedLifetime
	closedBroken
	closedDiscarded
	closedHeld
	closedDrained
	closedResized
	closedPool
	closeReasons
)

func (r closeReason) String() string {
	return [closeReasons]string{
		"evicted", "idle_timeout", "lifetime", "broken", "discarded",
		"hold_timeout", "drained", "resized", "pool_closed",
	}[r]
}

// A counter names one of the totals in [Stats].
type counter uint8

const (
	acquires counter = iota
	waits
	queueTime
	dials
	dialErrors
	dialTime
	switches
	switchErrors
	switchTime
	minimumSum
	starved
	readAheads
	refusals // the first of one for each refusalReason

	closes      = refusals + counter(refusalReasons) // the first of one for each closeReason
	allCounters = closes + counter(closeReasons)
)

// counters holds the totals of a tenant, or of the pool.
type counters struct {
	values [allCounters]int64
	pool   *counters // nil for the pool's own
}

// add changes one of a tenant's totals, and the pool's with it.
func (c *counters) add(which counter, n int64) {
	c.values[which] += n
	c.pool.values[which] += n
}

func (c *counters) get(which counter) int64 { return c.values[which] }

// stats puts the totals together with how things stand.
func (c *counters) stats(limit, pending int, slots *fair.Counts) Stats {
	refused, closed := c.values[refusals:], c.values[closes:]
	return Stats{
		MaxConnections: limit,
		Open:           slots.Open(),
		InUse:          slots.In(fair.InUse),
		Idle:           slots.In(fair.Idle),
		Pending:        pending,
		Dialing:        slots.In(fair.Dialing),
		Checking:       slots.In(fair.Checking) + slots.In(fair.Switching),
		Closing:        slots.In(fair.Closing),
		MinConnections: int(c.get(minimumSum)),
		Acquires:       c.get(acquires),
		Dials:          c.get(dials),
		DialErrors:     c.get(dialErrors),
		Waits:          c.get(waits),
		QueueTime:      time.Duration(c.get(queueTime)),
		DialTime:       time.Duration(c.get(dialTime)),
		Refused: RefusalCounts{
			Timeout:    refused[refusedTimeout],
			Exhausted:  refused[refusedExhausted],
			Overloaded: refused[refusedOverloaded],
			DialFailed: refused[refusedDial],
			Canceled:   refused[refusedCanceled],
			PoolClosed: refused[refusedClosed],
			Suspended:  refused[refusedSuspended],
		},
		Closed: CloseCounts{
			Evicted:     closed[closedEvicted],
			IdleTimeout: closed[closedIdle],
			Lifetime:    closed[closedLifetime],
			Broken:      closed[closedBroken],
			Discarded:   closed[closedDiscarded],
			HoldTimeout: closed[closedHeld],
			Drained:     closed[closedDrained],
			Resized:     closed[closedResized],
			PoolClosed:  closed[closedPool],
		},
		Switches:     c.get(switches),
		SwitchErrors: c.get(switchErrors),
		SwitchTime:   time.Duration(c.get(switchTime)),
		Starved:      c.get(starved),
		ReadAhead:    c.get(readAheads),
	}
}

var stateNames = [...]string{
	fair.Dialing: "dialing", fair.Switching: "switching", fair.Idle: "idle",
	fair.Checking: "being checked", fair.InUse: "in use", fair.Closing: "closing",
}

// describeSlots says what open slots are doing, for an error.
func describeSlots(slots *fair.Counts) string {
	var parts []string
	for state, name := range stateNames {
		if n := slots.In(fair.State(state)); n > 0 && name != "" {
			parts = append(parts, fmt.Sprint(n, " ", name))
		}
	}
	return strings.Join(parts, ", ")
}
