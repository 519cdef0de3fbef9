package connectionpool

import (
	"io"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/lend"
)

// A request is a message to the manager, which applies it on its own goroutine.
// Every reply channel has room for the reply, so the manager never waits.
type request interface {
	apply(*core)
}

// Requests from borrowers. The usual ones are a single pointer, so sending them allocates nothing.
type (
	acquireRequest[K comparable] struct{ call *call[K] }
	leaveRequest                 struct{ waiter *waiter }
	releaseRequest               struct{ slot *slot }
	tidyRequest                  struct{ slot *slot }
	rejectRequest                struct {
		slot    *slot
		verdict lend.Verdict
		cause   error
	}
)

func (r acquireRequest[K]) apply(s *core) { r.call.tenant(s).acquire(&r.call.waiter) }
func (r leaveRequest) apply(*core)        { r.waiter.leave() }
func (r releaseRequest) apply(s *core)    { s.returned(r.slot, lend.Sound, nil) }
func (r tidyRequest) apply(s *core)       { s.returned(r.slot, lend.Untidy, nil) }
func (r rejectRequest) apply(s *core)     { s.returned(r.slot, r.verdict, r.cause) }

// Reports from the goroutines that dial, switch, check and close, and from the timer.
type (
	dialedRequest struct {
		slot  *slot
		conn  io.Closer
		err   error
		limit *lend.Place // which the dial has met, if any
	}
	switchedRequest struct {
		slot    *slot
		err     error
		outcome switchOutcome
	}
	checkedRequest struct {
		slot       *slot
		occasion   occasion
		err        error
		hookFailed bool
	}
	closedRequest struct {
		slot *slot
		err  error
	}
	alarmRequest struct{}
)

func (r dialedRequest) apply(*core)   { r.slot.dialed(r) }
func (r switchedRequest) apply(*core) { r.slot.switched(r) }
func (r checkedRequest) apply(*core)  { r.slot.checked(r) }
func (r closedRequest) apply(*core)   { r.slot.closed(r.err) }
func (alarmRequest) apply(s *core)    { s.clock.RingDue() }

// Requests that change the running pool. Each is answered through its watch.
type (
	resizeRequest struct {
		watch *watch
		n     int
	}
	minimumRequest[K comparable] struct {
		watch   *watch
		address address[K]
		n       int
	}
	drainRequest struct {
		watch *watch
		keys  map[any]bool
	}
	suspendRequest struct {
		watch    *watch
		database string
	}
	resumeRequest  struct{ database string }
	unwatchRequest struct {
		watch *watch
		err   error
	}
)

func (r resizeRequest) apply(s *core)     { s.resize(r.watch, r.n) }
func (r minimumRequest[K]) apply(s *core) { r.address.tenant(s).setMinimum(r.watch, r.n) }
func (r drainRequest) apply(s *core)      { s.drain(r.watch, r.keys) }
func (r suspendRequest) apply(s *core)    { s.suspend(r.watch, r.database) }
func (r resumeRequest) apply(s *core)     { s.resume(r.database) }
func (r unwatchRequest) apply(s *core)    { s.controls.giveUp(r.watch, r.err) }

// Requests that look inside.
type (
	queryRequest[T any] struct {
		read  func(*core) T
		reply chan T
	}
	observeRequest   struct{ sink sink }
	unobserveRequest struct{ sink sink }
)

func (r queryRequest[T]) apply(s *core)  { r.reply <- r.read(s) }
func (r observeRequest) apply(s *core)   { s.audience.add(r.sink) }
func (r unobserveRequest) apply(s *core) { s.audience.remove(r.sink) }

// ask returns what read finds on the manager's goroutine, unless that has stopped.
func ask[T any](in *inbox, read func(*core) T) (answer T, running bool) {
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

func (shutdownRequest) apply(s *core) { s.shutDown() }
func (closeRequest) apply(s *core)    { s.closeAll() }

// burst is how many requests may arrive at once, beside the borrowers', without
// their senders waiting for the manager.
const burst = 1024

// An inbox carries every request to the manager. There is one channel, so a
// call always sees the effect of those that returned before it.
type inbox struct {
	requests chan request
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

// stop returns the requests that send has vouched for. It will vouch for no
// more, and its callers block until stopped is closed.
func (in *inbox) stop() []request {
	in.stopping.Store(true)
	last := make([]request, len(in.requests))
	for i := range last {
		last[i] = <-in.requests
	}
	return last
}
