package connectionpool

import (
	"context"
	"errors"
	"io"
	"math"
	"runtime"
	"sync"
	"time"

	"github.com/connectionpool/connectionpool/internal/list"
)

// A ConnectionManager shares a capped number of connections of type C among
// keys of type K. Its methods are safe for concurrent use.
//
// C's Close must be safe to call while the connection is in use, as a
// net.Conn's is. If C has the method Ping(context.Context) error, it gets
// health checks. A key appears in errors and logs only if it is a
// [log/slog.LogValuer].
type ConnectionManager[K comparable, C io.Closer] struct {
	cfg       Config // resolved; the current cap is the scheduler's
	inbox     *inbox[K, C]
	waiters   sync.Pool
	workers   sync.WaitGroup // every goroutine that is not a sink's
	closeOnce sync.Once

	// Set by the manager before its inbox stops.
	final      Stats
	finalErrs  []error
	finalSinks []*sink[K]
}

// NewConnectionManager checks cfg and starts a manager, which runs until Close.
// It opens no connection. dial is called as [Dialer.Dial] is.
func NewConnectionManager[K comparable, C io.Closer](
	dial func(context.Context, K) (C, error), cfg Config,
) (*ConnectionManager[K, C], error) {
	if dial == nil {
		return nil, errors.New("connectionpool: the dial function is nil")
	}
	if cfg.StatementCacheSize != 0 {
		return nil, errors.New("connectionpool: StatementCacheSize is set, but only a ConnectionPool has statements")
	}
	if err := checkCap(cfg.MaxConnections); err != nil {
		return nil, err
	}

	m := &ConnectionManager[K, C]{cfg: cfg.resolved(), inbox: newInbox[K, C]()}
	s := &scheduler[K, C]{
		cfg:       m.cfg,
		dialFunc:  dial,
		inbox:     m.inbox,
		workers:   &m.workers,
		clock:     newClock(func() { m.inbox.send(alarmRequest[K, C]{}) }),
		pace:      pace{window: math.Inf(1)},
		tenants:   make(map[K]*tenant[K, C]),
		watches:   make(map[*watch]struct{}),
		idleAlarm: alarm{ring: func() {}}, // the scheduling pass that follows is all it needs
	}
	if m.cfg.Logger != nil {
		s.addSink(newLogSink[K](m.cfg.Logger))
	}
	m.workers.Go(func() { m.run(s) })
	return m, nil
}

// A scheduler is the state that only the manager's goroutine touches. Its
// methods decide and never block: whatever runs a user's code is handed to
// another goroutine, which reports back with a request.
type scheduler[K comparable, C io.Closer] struct {
	cfg      Config
	dialFunc func(context.Context, K) (C, error)
	inbox    *inbox[K, C]
	workers  *sync.WaitGroup
	clock
	tally

	tenants map[K]*tenant[K, C]
	changed list.List[tenant[K, C]] // to be reviewed before the next decision
	lru     lru[K, C]
	queues  queueLengths[K, C]
	lines   [lineCount]list.List[tenant[K, C]] // tenants that want a slot, by need
	failed  list.List[tenant[K, C]]            // kept only for their back-off, oldest first

	pace            pace
	full            fullSpell
	idleAlarm       alarm // rings when an idle connection may be taken
	starvedWentLast bool  // the last slot went to a starved tenant
	inherited       int   // closing slots that have an heir
	lastID          uint64

	watches   map[*watch]struct{}
	sinks     []*sink[K]
	stopping  bool
	closeErrs []error
}

// run is the manager's goroutine.
func (m *ConnectionManager[K, C]) run(s *scheduler[K, C]) {
	for !s.stopping || s.open > 0 {
		r := <-s.inbox.requests
		// One reading of the clock serves all the requests that have arrived.
		more := len(s.inbox.requests)
		s.now = time.Since(s.epoch)
		s.handle(r)
		for range more {
			s.handle(<-s.inbox.requests)
		}
		// When requests pile up, more are sure to follow. Letting those just
		// served run is then cheaper than sleeping and being woken for each.
		if more >= 4 && len(s.inbox.requests) == 0 {
			runtime.Gosched()
		}
	}
	m.stop(s)
}

func (s *scheduler[K, C]) handle(r request[K, C]) {
	r.apply(s)
	s.schedule()
}

// The four rules, for a caller who wants a connection:
//
//  1. Lend an idle connection with the same details.
//  2. Else, if a slot is free, dial.
//  3. Else close an idle connection of the least recently used details, then dial.
//  4. Else queue.
//
// Every caller joins the queue of its details, and schedule applies the first
// three rules to the queues after each request. So they hold alike for a
// newcomer and for one who has waited. Whose queue goes first, and when a
// connection that is still wanted must move, is decided in schedule.go.
func (s *scheduler[K, C]) schedule() {
	for {
		for t := s.changed.Front(); t != nil; t = s.changed.Front() {
			s.lendIdle(t) // Rule 1.
			s.review(t)
		}
		if !s.mayDial() {
			return
		}

		t := s.nextInLine()
		if t != nil && s.open < s.cfg.MaxConnections {
			s.dial(t, false) // Rule 2.
		} else if !s.evictFor(t) && !s.evictFor(s.lines[crowdedOut].Front()) { // Rule 3.
			return // Rule 4.
		}
	}
}

func (s *scheduler[K, C]) acquire(w *waiter[K, C]) {
	t := s.tenantFor(w.key)
	s.enqueue(t, w)
	s.lendIdle(t)
	if t.queue.Back() == w {
		s.admit(w)
	}
}

// lendIdle serves t's queue from t's idle connections.
func (s *scheduler[K, C]) lendIdle(t *tenant[K, C]) {
	for t.pending > 0 && t.in[idle] > 0 {
		c := t.nextIdle(s.cfg.RotateIdle)
		switch {
		case !s.needsCheck(c):
			s.lend(c)
		case t.pending > t.awaited:
			s.check(c)
		default:
			return
		}
	}
}

// evictFor closes an idle connection so that t can dial, and reports whether it did.
func (s *scheduler[K, C]) evictFor(t *tenant[K, C]) bool {
	if t == nil || t.line == belowMinimum || s.in[idle] == 0 {
		return false
	}
	c := s.victimFor(t)
	if c != nil {
		s.evict(c, t)
	}
	return c != nil
}

// returned takes a connection back from its borrower.
func (s *scheduler[K, C]) returned(c *slot[K, C], v verdict) {
	if c.state != inUse {
		return // it was taken back first
	}
	s.endLoan(c, v)
	if s.retire(c, v) {
		return
	}
	if heir := s.claimant(c); heir != nil {
		s.evict(c, heir)
		return
	}
	switch {
	case v == doubtful:
		s.check(c)
	case c.tenant.pending > 0 && !s.needsCheck(c):
		s.lend(c)
	default:
		s.park(c)
	}
}
