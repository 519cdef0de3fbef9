package connectionpool

import (
	"fmt"
	"strings"
	"time"

	"github.com/connectionpool/connectionpool/internal/fair"
)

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
