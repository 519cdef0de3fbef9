package connectionpool

import (
	"context"
	"errors"
	"io"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/lend"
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
	cfg       Config // resolved; the current cap is the policy's
	inbox     *inbox
	clock     *alarm.Clock
	index     *index[K]
	waiters   sync.Pool
	workers   sync.WaitGroup // every goroutine that is not a sink's
	stacks    atomic.Bool    // callers record where they were called from
	closeOnce sync.Once
	final     remains // set by the manager before its inbox stops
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
	if err := cfg.check(); err != nil {
		return nil, err
	}

	m := &ConnectionManager[K, C]{cfg: cfg.resolved(), inbox: newInbox(cfg.MaxConnections), index: newIndex[K]()}
	m.clock = alarm.NewClock(func() { m.inbox.send(alarmRequest{}) })
	m.stacks.Store(m.cfg.LeakWarning != forever)
	s := &core{
		cfg: m.cfg, inbox: m.inbox, workers: &m.workers, clock: m.clock,
		dialFunc: func(ctx context.Context, key any) (io.Closer, error) {
			typed, _ := key.(K) // a nil interface is a key too
			return dial(ctx, typed)
		},
		policy:    fair.New(m.cfg.MaxConnections, m.cfg.Reserve),
		groups:    make(map[string]*group),
		idleAlarm: alarm.Alarm{Ring: func() {}}, // the pass that follows is all it needs
	}
	if m.cfg.Logger != nil {
		s.audience.add(newLogSink(m.cfg.Logger))
	}
	m.workers.Go(func() {
		s.run()
		m.final = s.stop()
		close(m.inbox.stopped)
	})
	return m, nil
}

// core is the state that only the manager's goroutine touches. It decides and
// never blocks: whatever runs a user's code is handed to another goroutine,
// which reports back with a request.
type core struct {
	cfg      Config
	dialFunc func(context.Context, any) (io.Closer, error)
	inbox    *inbox
	workers  *sync.WaitGroup
	clock    *alarm.Clock
	policy   *fair.Policy
	memory   fair.Memory
	tally
	allWaits inside.Waits

	tenants list.List[tenant]
	slots   list.List[slot]
	groups  map[string]*group
	lru     lru
	queues  queueLengths

	// What the next pass has to look at.
	changed       list.List[tenant]
	changedGroups list.List[group]
	changedKins   list.List[kin]
	heldBack      list.List[tenant] // the reserve keeps them from their idle connections
	warming       list.List[tenant] // below their minimum
	idleAlarm     alarm.Alarm       // rings when an idle connection may be taken

	failed   list.List[tenant] // kept only for their back-off, oldest first
	full     fullServer
	controls controls
	audience audience
	lastID   uint64

	stopping  bool
	closeErrs []error
}

// run is the manager's goroutine.
func (s *core) run() {
	for !s.stopping || s.open > 0 {
		r := <-s.inbox.requests
		// One reading of the clock serves a burst of requests that have arrived.
		more := min(len(s.inbox.requests), burst)
		s.clock.Read()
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
}

func (s *core) handle(r request) {
	r.apply(s)
	for s.step() {
	}
}

// The four rules, for a caller who wants a connection:
//
//  1. Lend an idle connection with the same details, or switch one that they share.
//  2. Else, if a slot is free, dial.
//  3. Else close an idle connection of the least recently used details, then dial.
//  4. Else queue.
//
// Every caller joins the queue of its tenant, and the first three rules are
// applied to the queues after each request, for as long as one has an effect.
// So they hold alike for a newcomer and for one who has waited. Whose queue goes
// first, and which connections it may take, is for package fair to say.
func (s *core) step() bool {
	for t := s.changed.Front(); t != nil; t = s.changed.Front() {
		t.lendIdle() // Rule 1.
		t.review()
	}
	return s.releaseHeldBack() || s.switchIdle() || // Rule 1.
		s.dialFree() || // Rule 2.
		s.evictIdle() // Rule 3. If there is none to take, rule 4.
}

// dialFree gives a free slot to the first in line, and reports whether it did.
func (s *core) dialFree() bool {
	if s.atCap() || !s.mayDial() {
		return false
	}
	t := s.firstForFreeSlot()
	if t == nil || !s.policy.Lane(&t.account).Open() {
		return false
	}
	t.dial(t.grant(), false)
	return true
}

func (s *core) firstForFreeSlot() *tenant {
	if s.pending > 0 {
		for _, a := range s.policy.Takers(nil) {
			// One that has slots, and waits for its window, holds up nobody who has none.
			if a != nil && tenantOf(a).mayWork(nil) && (a.Held == 0 || s.policy.Lane(a).Open()) {
				return tenantOf(a)
			}
		}
	}
	if t := s.warming.Front(); t != nil && t.mayWork(nil) && t.belowMax() {
		return t
	} else if t != nil {
		s.warming.PushBack(&t.warmingLink)
	}
	return nil
}

// evictIdle moves the slot of an idle connection, and reports whether it did.
func (s *core) evictIdle() bool {
	if s.in[idle] == 0 || s.pending == 0 {
		return false
	}
	if s.atCap() && s.takeIdle(nil, &s.lru, &s.idleAlarm) {
		return true
	}
	// A group's tenants also take from each other, when it can get no more.
	for g := range s.changedGroups.All {
		if s.atCap() || g.account.Held >= g.account.Max {
			if s.takeIdle(g.account, &g.lru, &g.alarm) {
				return true
			}
		}
		g.changedLink.Remove()
	}
	return false
}

// takeIdle gives the first in line the least recently used connection that it
// may take. If there is none yet, a rings when there may be.
func (s *core) takeIdle(group *fair.Account, idle *lru, a *alarm.Alarm) bool {
	for _, taker := range s.policy.Takers(group) {
		if taker == nil {
			break
		}
		t := tenantOf(taker)
		for _, c := range idle.candidates() {
			if c != nil && s.clock.ReachedOrSet(a, t.mayTake(c, c.usedAt)) {
				c.moveTo(t)
				return true
			}
		}
		if group != nil && (!s.mayDial() || !s.policy.Lane(taker).Open() || !t.mayWork(nil)) {
			// What holds it up is outside the group, whose end will not bring the group up again.
			s.clock.Set(a, s.clock.Now()+s.policy.DialTime(s.policy.Lane(taker))/2)
		}
	}
	return false
}

// atCap reports whether no slot is free for the taking.
func (s *core) atCap() bool { return s.open+s.vacant >= s.policy.Cap }

// mayDial reports whether the pool may commit itself to another dial.
func (s *core) mayDial() bool {
	return s.open <= s.policy.Cap && s.in[dialing]+s.inheriting < s.cfg.MaxConcurrentDials
}

// returned takes a connection back from its borrower.
func (s *core) returned(c *slot, v lend.Verdict, cause error) {
	if c.state != inUse {
		return // it was taken back first
	}
	c.endLoan(v)
	switch {
	case c.retire(v, cause):
	case v == lend.Untidy:
		c.check(c.session.Tidy, afterUntidyLoan)
	case v == lend.Doubtful:
		c.check(c.pinger.Ping, afterDoubtfulLoan)
	default:
		s.passOn(c)
	}
}

// passOn finds a use for c, which has come back sound. It serves its own
// tenant's queue, unless another tenant has a right to its slot.
func (s *core) passOn(c *slot) {
	t := c.tenant
	switch heir := s.claimant(c); {
	case heir != nil:
		c.moveTo(heir)
	case t.pending > 0 && s.cfg.Reserve == 0 && (c.state == checking || !c.needsCheck()):
		c.lend()
	default:
		c.park()
	}
}

// claimant returns the tenant that must have the slot of c, or nil. One that
// nobody waits for is left to go idle, where rule 3 decides.
func (s *core) claimant(c *slot) *tenant {
	t := c.tenant
	if heir := s.full.claimant(c); heir != nil {
		return heir
	}
	if s.pending == t.pending || t.pending == 0 && !t.kin.wanted() {
		return nil
	}
	if s.atCap() || !s.hasRoom() {
		if heir := s.firstClaim(nil, c); heir != nil {
			return heir
		}
	}
	if g := t.group; g != nil && (s.atCap() || g.account.Held >= g.account.Max) {
		if heir := s.firstClaim(g.account, c); heir != nil {
			return heir
		}
	}
	if t.pending > 0 {
		return t.kin.claimant(c, forever)
	}
	return nil
}

// firstClaim returns the first in line with a right to dial in the place of c.
func (s *core) firstClaim(group *fair.Account, c *slot) *tenant {
	for _, a := range s.policy.Takers(group) {
		if a == nil {
			break
		}
		if t := tenantOf(a); !c.sharedWith(t) && t.mayTake(c, forever) <= s.clock.Now() {
			return t
		}
	}
	return nil
}
