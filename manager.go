package connectionpool

import (
	"context"
	"errors"
	"io"
	"runtime"
	"sync"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/list"
	"github.com/connectionpool/connectionpool/internal/readahead"
)

// A ConnectionManager shares a capped number of connections of type C among
// keys of type K. Its methods are safe for concurrent use.
//
// C's Close must be safe to call while the connection is in use, as a
// net.Conn's is. If C has the method Ping(context.Context) error, it gets
// health checks. A key appears in errors and logs only if it is a
// [log/slog.LogValuer].
type ConnectionManager[K comparable, C io.Closer] struct {
	cfg       settings
	inbox     *inbox
	clock     *alarm.Clock
	tenants   tenantIndex[K] // only the manager's goroutine may touch it
	calls     sync.Pool      // of *call[K], so that Acquire allocates nothing
	workers   sync.WaitGroup // the manager's goroutine, and those that dial, check and close
	budget    *readahead.Budget
	closeOnce sync.Once
	final     finalState // set by the manager's goroutine before its inbox stops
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
	if cfg.ReadAhead != 0 {
		return nil, errors.New("connectionpool: ReadAhead is set, but only a ConnectionPool has rows")
	}
	return startManager(func(ctx context.Context, key K, _ backend.Location) (C, error) { return dial(ctx, key) }, cfg)
}

func startManager[K comparable, C io.Closer](dial func(context.Context, K, backend.Location) (C, error), cfg Config) (*ConnectionManager[K, C], error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}

	cm := &ConnectionManager[K, C]{cfg: cfg.resolved(), inbox: newInbox(cfg.MaxConnections), tenants: make(tenantIndex[K])}
	cm.clock = alarm.NewClock(func() { cm.inbox.send(alarmRequest{}) })
	cm.budget = readahead.NewBudget(cm.cfg.ReadAhead, func() { cm.inbox.send(resultOpenedRequest{}) })
	m := newManager(cm.cfg, cm.inbox, cm.clock, &cm.workers, func(ctx context.Context, name tenantName[any]) (io.Closer, error) {
		key, _ := name.key.(K) // a nil interface is a key too
		return dial(ctx, key, name.location)
	})
	m.results.init(m, cm.budget)
	cm.workers.Go(func() {
		m.run()
		cm.final = m.stop()
		close(cm.inbox.stopped)
	})
	return cm, nil
}

// A manager is the state of a ConnectionManager. It owns every tenant, slot and queue, and
// only the manager's goroutine may touch them. That goroutine decides and never blocks:
// whatever runs a user's code goes to another goroutine, which reports back with a request.
type manager struct {
	cfg     settings
	dial    dialFunc
	inbox   *inbox
	clock   *alarm.Clock
	workers *sync.WaitGroup
	policy  *fair.Policy
	counts  *fair.Counts // the policy's, for the whole pool

	tenants    list.List[tenant]
	slots      list.List[slot]
	byDatabase databaseIndex
	groups     map[string]*group
	sharedDBs  map[sharedDBKey]*sharedDB
	idle       lru
	queues     queueLengths
	pending    int // callers in all queues
	listeners  int // loans that are listeners'

	// What the next step has to look at.
	changedTenants   list.List[tenant]
	changedSharedDBs list.List[lru]
	changedGroups    list.List[lru]
	retry            alarm.Alarm // rings when the policy may allow what it has just refused

	defaultLimit      defaultLimit
	failureRecords    failureRecords
	results           openResults
	stall             stall
	fullServer        fullServer
	watches           watches
	minimums          map[minimumKey]*tenant
	suspended, paused stoppages

	counters   counters
	waitTimes  inside.Waits
	sinks      sinks
	lastConnID uint64

	stopping  bool
	closeErrs []error
}

// A dialFunc is the user's dial function. The key's type is known only to the ConnectionManager.
type dialFunc func(context.Context, tenantName[any]) (io.Closer, error)

func newManager(cfg settings, in *inbox, clock *alarm.Clock, workers *sync.WaitGroup, dial dialFunc) *manager {
	policy := fair.New(fair.Limits{
		Cap: cfg.MaxConnections, Reserve: cfg.Reserve, PerTenant: cfg.MaxPerDetails,
		Dials: cfg.MaxConcurrentDials, DialTimeout: cfg.DialTimeout + dialGrace, FailFast: cfg.FailFast,
	})
	m := &manager{
		cfg: cfg, dial: dial, inbox: in, clock: clock, workers: workers, policy: policy, counts: policy.Counts(),
		byDatabase: make(databaseIndex), groups: make(map[string]*group), sharedDBs: make(map[sharedDBKey]*sharedDB),
		minimums:     make(map[minimumKey]*tenant),
		idle:         lru{level: poolLevel, line: policy.Line()},
		defaultLimit: defaultLimit{settled: !cfg.limitsByDefault},
		retry:        alarm.Alarm{Ring: func() {}}, // it only has to wake the manager, which then applies the rules
	}
	m.sinks.quietUntil = make(map[string]alarm.Instant)
	m.sinks.add(newLogSink(cfg.Logger))
	return m
}

// busyInbox is the length of the inbox from which the manager expects more requests to follow at once.
const busyInbox = 4

// run is the manager's goroutine.
func (m *manager) run() {
	for !m.stopping || m.counts.Open() > 0 {
		r := <-m.inbox.requests
		// One reading of the clock serves all the requests that have arrived.
		more := min(len(m.inbox.requests), burst)
		m.clock.Read()
		m.policy.Advance(m.now())
		m.handle(r)
		for range more {
			m.handle(<-m.inbox.requests)
		}
		// Under load, letting the callers that were just served run is cheaper than
		// going to sleep and being woken for each of their next requests.
		if more >= busyInbox && len(m.inbox.requests) == 0 {
			runtime.Gosched()
		}
	}
}

func (m *manager) now() alarm.Instant { return m.clock.Now() }

func (m *manager) handle(r request) {
	r.apply(m)
	for m.step() {
	}
	m.watches.answerThoseMet()
	m.results.nudgeIfWanted()
}

// The four rules, for a caller who wants a connection:
//
//  1. Lend an idle connection with the same details, or switch one that they share.
//  2. Else, if a slot is free, dial.
//  3. Else close an idle connection of the least recently used details, then dial.
//  4. Else queue.
//
// Every caller joins the queue of its tenant, and step applies the first three rules to
// the queues after each request, for as long as one has an effect. So they hold alike for
// a newcomer and for one who has waited. Package fair says whose queue goes first, and
// which connections it may take.
func (m *manager) step() bool {
	for t := m.changedTenants.Front(); t != nil; t = m.changedTenants.Front() {
		t.lendIdle() // Rule 1.
		t.review()
	}
	return m.lendHeldBack() || m.moveWithin(&m.changedSharedDBs) || // Rule 1.
		m.dialFree() || // Rule 2.
		m.moveIdle(&m.idle, &m.retry) || m.moveWithin(&m.changedGroups) // Rule 3. Whoever is left stays queued: rule 4.
}

// lendHeldBack serves a tenant that the reserve has kept from its own idle connection,
// and reports whether there was one.
func (m *manager) lendHeldBack() bool {
	account := m.policy.NextHeldBack()
	if account != nil {
		tenantOf(account).markChanged()
	}
	return account != nil
}

// dialFree gives a free slot to the first in line, and reports whether it did.
func (m *manager) dialFree() bool {
	taker, retry := m.policy.NextDial()
	if taker == nil {
		m.clock.Set(&m.retry, retry)
		return false
	}
	tenantOf(taker).newSlot(false).startDial()
	return true
}

// moveIdle gives one of the connections in idle to the first in its line, and reports
// whether it did. If it may be able to later, retry rings then.
func (m *manager) moveIdle(idle *lru, retry *alarm.Alarm) bool {
	if !idle.isWanted() {
		return false
	}
	taker, booking, at := m.policy.NextMove(idle.line, idle.candidates())
	if taker == nil {
		m.clock.Set(retry, at)
		return false
	}
	slotOf(booking).moveTo(tenantOf(taker))
	return true
}

// moveWithin is moveIdle for the shared databases, or the groups, in which something has changed.
func (m *manager) moveWithin(changed *list.List[lru]) bool {
	for idle := changed.Front(); idle != nil; idle = changed.Front() {
		if m.moveIdle(idle, &idle.retry) {
			return true
		}
		idle.changedLink.Remove()
	}
	return false
}

// returned takes a connection back from its borrower. cause says why it is unfit, if that is known.
func (m *manager) returned(s *slot, end ending) {
	if s.state() != fair.InUse {
		return // the pool has taken it back already
	}
	s.endLoan(end)
	s.caller = caller{}
	switch {
	case s.closeIfUnfit(end):
	case end.verdict == backend.NeedsCleaning:
		s.startCheck(s.sqlConn.Clean, cleaning)
	case end.verdict == backend.Doubtful:
		s.startCheck(s.pinger.Ping, pingAfterLoan)
	default:
		m.passOn(s)
	}
}

// passOn finds a use for s, which has come back sound. It serves its own tenant's queue,
// unless another tenant has a better right to its slot.
func (m *manager) passOn(s *slot) {
	checked, checkBegan := s.state() == fair.Checking, s.since
	s.enter(fair.Idle)
	taker := m.fullServer.nextClaimant(s)
	if taker == nil {
		taker = tenantOf(m.policy.Claimant(&s.booking))
	}
	switch {
	case taker == nil:
		s.keepIdle()
	case taker != s.tenant:
		s.moveTo(taker)
	case checked:
		s.lend(checkBegan)
	default:
		s.checkAndLend()
	}
}
