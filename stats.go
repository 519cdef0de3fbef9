package connectionpool

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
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
	Checking       int // being pinged, tidied after a loan, or switched to another tenant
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

	Reserve int // Config.Reserve; 0 in a tenant's Stats

	// A switch moves a connection between tenants that share a database, with no dial.
	Switches     int64         // switches started
	SwitchErrors int64         // switches that failed
	SwitchTime   time.Duration // what the finished switches add up to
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
	Drained     int64 // Drain or Suspend
	Resized     int64 // the cap or a Share.Max was lowered
	PoolClosed  int64 // Shutdown or Close
}

// DetailsStats is the part of a pool's [Stats] that one tenant accounts for.
// Its MaxConnections is the most that it may have. The pool forgets a tenant
// that has no connection, caller or minimum, and its counts then restart.
type DetailsStats struct {
	User, Database string
	Stats
	Group string // its [Share.Group]
}

// Stats returns a snapshot that includes every call that has returned. It
// still works after Close.
func (m *ConnectionManager[K, C]) Stats() Stats {
	if stats, running := ask(m.inbox, (*core).poolStats); running {
		return stats
	}
	return m.final.stats
}

// Stats returns a snapshot that includes every call that has returned. It still
// works after Close.
func (p *ConnectionPool) Stats() Stats { return p.manager.Stats() }

// StatsByDetails says who is using the pool, those with the most connections
// and then the most waiting callers first. Details that differ only in their
// password or group have an entry each. Shared sessions that are nobody's, after a
// switch was refused, are listed under the shared name. It takes time in proportion
// to the number of entries.
func (p *ConnectionPool) StatsByDetails() []DetailsStats {
	census, _ := ask(p.manager.inbox, (*core).census)
	all := make([]DetailsStats, len(census))
	for i, t := range census {
		d := t.key.(Details)
		all[i] = DetailsStats{User: d.Auth.User, Database: d.Database, Stats: t.stats, Group: t.group}
	}
	slices.SortFunc(all, func(a, b DetailsStats) int {
		return cmp.Or(b.Open-a.Open, b.Pending-a.Pending,
			cmp.Compare(a.Database, b.Database), cmp.Compare(a.User, b.User), cmp.Compare(a.Group, b.Group))
	})
	return all
}

// A tenantReport is a copy of what the manager knows of a tenant.
type tenantReport struct {
	key         any
	group       string
	stats       Stats
	weight, max int
	longestWait time.Duration
	suspended   bool
	dialErr     error
	retryIn     time.Duration
}

func (s *core) census() []tenantReport {
	all, now := make([]tenantReport, 0, s.tenants.Len()), s.clock.Now()
	for t := range s.tenants.All {
		party := t.account.Party()
		r := tenantReport{
			key: t.key, group: t.groupName(), stats: t.stats(min(s.policy.Cap, s.cfg.MaxPerDetails, party.Max)),
			weight: party.Weight, max: party.Max, suspended: t.suspended,
			dialErr: t.trouble.err, retryIn: max(t.trouble.retryAt-now, 0),
		}
		if w := t.queue.Front(); w != nil {
			r.longestWait = now - w.since
		}
		all = append(all, r)
	}
	return all
}

func (s *core) poolStats() Stats {
	stats := s.stats(s.policy.Cap)
	stats.Reserve, stats.DroppedEvents = s.cfg.Reserve, s.audience.dropped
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

// A tally holds the figures of a tenant, a group, a kin or the pool. The manager
// decides by the same figures that it reports.
type tally struct {
	in                     [gone]int // slots in each state
	open, pending, minimum int
	inheriting             int // other tenants' slots that are being closed for it
	vacant                 int // free slots that are kept for its next caller
	acquires, waits        int64
	queueTime              time.Duration

	records                int // of tenants
	dials, dialErrors      int64
	switches, switchErrors int64
	dialTime, switchTime   time.Duration
	refused                [refusalReasons]int64
	closed                 [closeReasons]int64
}

// move records that a slot has changed its state.
func (n *tally) move(from, to slotState) {
	if from != gone {
		n.in[from]--
		n.open--
	}
	if to != gone {
		n.in[to]++
		n.open++
	}
}

func (n *tally) busy() int { return n.open - n.in[idle] }

var stateNames = [gone]string{"dialing", "idle", "being checked", "switching", "in use", "closing"}

// states says what the slots are doing.
func (n *tally) states() string {
	var parts []string
	for state, count := range n.in {
		if count > 0 {
			parts = append(parts, fmt.Sprint(count, " ", stateNames[state]))
		}
	}
	return strings.Join(parts, ", ")
}

// connected counts the connections that can serve callers.
func (n *tally) connected() int { return n.in[idle] + n.in[checking] + n.in[inUse] }

func (n *tally) stats(limit int) Stats {
	return Stats{
		MaxConnections: limit,
		Open:           n.open,
		InUse:          n.in[inUse],
		Idle:           n.in[idle],
		Pending:        n.pending,
		Dialing:        n.in[dialing],
		Checking:       n.in[checking] + n.in[switching],
		Closing:        n.in[closing],
		MinConnections: n.minimum,
		Acquires:       n.acquires,
		Dials:          n.dials,
		DialErrors:     n.dialErrors,
		Waits:          n.waits,
		QueueTime:      n.queueTime,
		DialTime:       n.dialTime,
		Refused: RefusalCounts{
			Timeout:    n.refused[refusedTimeout],
			Exhausted:  n.refused[refusedExhausted],
			Overloaded: n.refused[refusedOverloaded],
			DialFailed: n.refused[refusedDial],
			Canceled:   n.refused[refusedCanceled],
			PoolClosed: n.refused[refusedClosed],
			Suspended:  n.refused[refusedSuspended],
		},
		Closed: CloseCounts{
			Evicted:     n.closed[closedEvicted],
			IdleTimeout: n.closed[closedIdle],
			Lifetime:    n.closed[closedLifetime],
			Broken:      n.closed[closedBroken],
			Discarded:   n.closed[closedDiscarded],
			HoldTimeout: n.closed[closedHeld],
			Drained:     n.closed[closedDrained],
			Resized:     n.closed[closedResized],
			PoolClosed:  n.closed[closedPool],
		},
		Switches:     n.switches,
		SwitchErrors: n.switchErrors,
		SwitchTime:   n.switchTime,
	}
}
