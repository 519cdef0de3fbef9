package connectionpool

import "time"

type refusalReason uint8

const (
	refusedTimeout refusalReason = iota
	refusedExhausted
	refusedOverloaded
	refusedDial
	refusedCanceled
	refusedClosed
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

// A tally holds the figures of one tenant, or of all. The scheduler decides by
// the same figures that it reports.
type tally struct {
	in                                 [gone]int // slots in each state
	open, pending, minimum             int
	acquires, dials, dialErrors, waits int64
	queueTime, dialTime                time.Duration
	refused                            [refusalReasons]int64
	closed                             [closeReasons]int64
	dropped                            int64
}

// tallies returns the two tallies that anything about t counts in.
func (s *scheduler[K, C]) tallies(t *tenant[K, C]) [2]*tally { return [2]*tally{&s.tally, &t.tally} }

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
		Checking:       n.in[checking],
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
		DroppedEvents: n.dropped,
	}
}
