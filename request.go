package connectionpool

import (
	"io"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/backend"
)

// A request is a message to the manager, which applies it on its own goroutine.
// Every reply channel has room for the reply, so the manager never waits.
type request interface {
	apply(*manager)
}

// Requests from borrowers. The usual ones are a single pointer, so sending them allocates nothing.
type (
	acquireRequest[K comparable] struct{ call *call[K] }
	leaveRequest                 struct{ waiter *waiter }
	releaseRequest               struct{ slot *slot }
	untidyRequest                struct{ slot *slot }
	cleanRequest                 struct{ slot *slot }
	resultOpenedRequest          struct{}
	readAheadRequest             struct{ slot *slot }
	rejectRequest                struct {
		slot   *slot
		ending ending
	}
)

func (r acquireRequest[K]) apply(m *manager) {
	c := r.call
	if c.address.resumes != m.inbox.resumes.Load() {
		c.waiter.answerAskAgain()
		return
	}
	c.index.find(m, &c.address).acquire(&c.waiter)
}
func (r leaveRequest) apply(*manager)        { r.waiter.leave() }
func (r releaseRequest) apply(m *manager)    { m.returned(r.slot, ending{verdict: backend.Sound}) }
func (r untidyRequest) apply(m *manager)     { m.returned(r.slot, ending{verdict: backend.Untidy}) }
func (r cleanRequest) apply(m *manager)      { m.returned(r.slot, ending{verdict: backend.NeedsCleaning}) }
func (resultOpenedRequest) apply(m *manager) { m.results.resultOpened() }
func (r readAheadRequest) apply(*manager)    { r.slot.tenant.counters.add(readAheads, 1) }
func (r rejectRequest) apply(m *manager)     { m.returned(r.slot, r.ending) }

// Reports from the goroutines that dial, switch, check and close, and from the timer.
type (
	dialedRequest struct {
		slot    *slot
		conn    io.Closer
		failure failure // zero if the dial has succeeded
		refusal failure // see backend.Info
	}
	switchedRequest struct {
		slot    *slot
		failure failure
		outcome switchOutcome
	}
	checkedRequest struct {
		slot       *slot
		err        error
		hookFailed bool
	}
	closedRequest struct {
		slot *slot
		err  error
	}
	alarmRequest struct{}
)

func (r dialedRequest) apply(*manager)   { r.slot.dialed(r) }
func (r switchedRequest) apply(*manager) { r.slot.switched(r) }
func (r checkedRequest) apply(*manager)  { r.slot.checked(r) }
func (r closedRequest) apply(*manager)   { r.slot.closed(r.err) }
func (alarmRequest) apply(m *manager)    { m.clock.RingDue() }

// Requests that change the running pool. Those that have a watch are answered through it.
type (
	resizeRequest struct {
		watch      *watch
		n, ceiling int
		byFleet    bool // whose member may need time to cover the minimums
	}
	minimumRequest[K comparable] struct {
		watch         *watch
		index         tenantIndex[K]
		address       address[K]
		n, highestCap int
	}
	drainRequest struct {
		watch *watch
		keys  map[any]bool
	}
	stopRequest struct {
		watch    *watch
		stoppage stoppage
	}
	resumeRequest stopRequest
	tidyRequest   struct {
		watch           *watch
		group, database string
	}
	moveMinimumRequest[K comparable] struct {
		index   tenantIndex[K]
		address address[K]
	}
	unwatchRequest struct {
		watch *watch
		err   error
	}
)

func (r resizeRequest) apply(m *manager) { m.resize(r) }
func (r minimumRequest[K]) apply(m *manager) {
	r.index.find(m, &r.address).requestMinimum(r.watch, r.n, r.highestCap)
}
func (r drainRequest) apply(m *manager)          { m.drain(r.watch, r.keys) }
func (r moveMinimumRequest[K]) apply(m *manager) { r.index.find(m, &r.address).takeOverMinimum() }
func (r stopRequest) apply(m *manager)           { m.beginStoppage(r.watch, r.stoppage) }
func (r resumeRequest) apply(m *manager)         { m.endStoppage(r.watch, r.stoppage) }
func (r tidyRequest) apply(m *manager)           { m.tidyAfterJob(r.watch, r.group, r.database) }
func (r unwatchRequest) apply(m *manager)        { m.watches.giveUp(r.watch, r.err) }

// Requests that look inside.
type (
	queryRequest[T any] struct {
		read  func(*manager) T
		reply chan T
	}
	observeRequest   struct{ sink sink }
	unobserveRequest struct{ sink sink }
	warnRequest      struct{ event event }
)

func (r queryRequest[T]) apply(m *manager)  { r.reply <- r.read(m) }
func (r observeRequest) apply(m *manager)   { m.sinks.add(r.sink) }
func (r unobserveRequest) apply(m *manager) { m.sinks.remove(r.sink) }
func (r warnRequest) apply(m *manager)      { m.warn(r.event) }

// ask returns what read finds on the manager's goroutine, unless that has stopped.
func ask[T any](in *inbox, read func(*manager) T) (answer T, running bool) {
	r := queryRequest[T]{read, make(chan T, 1)}
	if !in.send(r) {
		return answer, false
	}
	return <-r.reply, true
}

// Requests that end the pool.
type (
	shutdownRequest struct{}
	closeRequest    struct{}
)

func (shutdownRequest) apply(m *manager) { m.shutDown() }
func (closeRequest) apply(m *manager)    { m.closeAll() }

// burst is how many requests may arrive at once, beside the borrowers', without
// their senders waiting for the manager.
const burst = 1024

// An inbox carries every request to the manager. There is one channel, so a
// call always sees the effect of those that returned before it.
type inbox struct {
	requests chan request
	resumes  atomic.Uint64 // how many pauses and suspensions have ended; only the manager adds to it
	stopping atomic.Bool
	stopped  chan struct{}
}

// newInbox leaves room for each borrower to give back and ask again, since a
// sender that has to wait costs more than its request.
func newInbox(borrowers int) *inbox {
	return &inbox{requests: make(chan request, burst+2*min(borrowers, 16*burst)), stopped: make(chan struct{})}
}

// send reports whether the manager is sure to handle r. If not, it has stopped.
//
// Checking a flag after the send spares every caller a select on the shared
// stopped channel while it waits for its reply.
func (in *inbox) send(r request) bool {
	select {
	case in.requests <- r:
	default:
		select {
		case in.requests <- r:
		case <-in.stopped:
		}
	}
	if in.stopping.Load() {
		<-in.stopped
		return false
	}
	return true
}

// stop returns the requests that send has accepted, which the manager must still handle. send accepts no
// more, and its callers block until stopped is closed.
func (in *inbox) stop() []request {
	in.stopping.Store(true)
	last := make([]request, len(in.requests))
	for i := range last {
		last[i] = <-in.requests
	}
	return last
}
