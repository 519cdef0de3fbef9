package connectionpool

import "time"

// Stats is a snapshot of a pool. The int fields say how things stand, and the
// others count from the start.
type Stats struct {
	MaxConnections int // the cap
	Open           int // every slot taken: InUse + Idle + Dialing + Checking + Closing
	InUse          int // lent to a caller
	Idle           int // ready to be lent
	Pending        int // callers waiting, whether in the queue or for a dial

	Dialing        int // being opened
	Checking       int // being pinged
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
}

// RefusalCounts counts the callers who got no connection, by cause.
type RefusalCounts struct {
	Timeout    int64 // ErrAcquireTimeout
	Exhausted  int64 // ErrPoolExhausted
	Overloaded int64 // ErrOverloaded
	DialFailed int64 // given a dial's error
	Canceled   int64 // their context ended while they waited
	PoolClosed int64 // turned away while the pool was closing
}

// CloseCounts counts the connections that the pool has closed or is closing, by reason.
type CloseCounts struct {
	Evicted     int64 // to make room for other details, or on a full server
	IdleTimeout int64 // Config.IdleTimeout
	Lifetime    int64 // Config.MaxLifetime
	Broken      int64 // found dead
	Discarded   int64 // given back unfit for reuse, or under Config.DiscardOnError
	HoldTimeout int64 // Config.MaxHoldTime
	Drained     int64 // Drain
	Resized     int64 // SetMaxConnections lowered the cap
	PoolClosed  int64 // Shutdown or Close
}

// DetailsStats is the part of a pool's [Stats] that one [Details] accounts for.
// Its MaxConnections is the most that they may have. The pool forgets details
// that have no connection, caller or minimum, and their counts then restart.
type DetailsStats struct {
	User, Database string
	Stats
}

// Stats returns a snapshot that includes every call that has returned. It
// still works after Close.
func (m *ConnectionManager[K, C]) Stats() Stats {
	r := statsRequest[K, C]{reply: make(chan Stats, 1)}
	if !m.inbox.send(r) {
		return m.final
	}
	return <-r.reply
}

type keyStats[K comparable] struct {
	key   K
	stats Stats
}

// census returns the figures of every key that the manager has a record of.
func (m *ConnectionManager[K, C]) census() []keyStats[K] {
	r := censusRequest[K, C]{reply: make(chan []keyStats[K], 1)}
	if !m.inbox.send(r) {
		return nil
	}
	return <-r.reply
}

func (s *scheduler[K, C]) census() []keyStats[K] {
	all := make([]keyStats[K], 0, len(s.tenants))
	for key, t := range s.tenants {
		all = append(all, keyStats[K]{key, t.stats(min(s.cfg.MaxConnections, s.cfg.MaxPerDetails))})
	}
	return all
}
