// Package codel tells a queue that is overloaded from one that meets a burst:
// its waits stay above a target for a whole interval.
package codel

import (
	"time"

	"github.com/connectionpool/connectionpool/internal/alarm"
)

// A Gauge watches one queue.
type Gauge struct {
	target, interval time.Duration
	lateFrom         alarm.Instant // since when waits have been above the target
	emptiedAt        alarm.Instant
}

// New returns the gauge of an empty queue.
func New(target, interval time.Duration) Gauge {
	return Gauge{target: target, interval: interval, lateFrom: alarm.Never}
}

// Emptied records that nobody waits any more.
func (g *Gauge) Emptied(now alarm.Instant) { g.emptiedAt = now }

// Formed records that somebody waits again. A queue that was empty only for a
// moment, perhaps through shedding, has not recovered.
func (g *Gauge) Formed(now alarm.Instant) {
	if now-g.emptiedAt > g.target {
		g.lateFrom = alarm.Never
	}
}

// Served records a wait that has ended well.
func (g *Gauge) Served(waited time.Duration) {
	if waited < g.target {
		g.lateFrom = alarm.Never
	}
}

// Observe is shown the longest waiter, and returns when to show it again. If that
// time has come, the waiter is to be shed.
func (g *Gauge) Observe(waitingSince, now alarm.Instant) alarm.Instant {
	late := waitingSince + g.target
	if now < late {
		return late
	}
	g.lateFrom = min(g.lateFrom, late)
	return max(g.lateFrom+g.interval, late+g.target)
}
