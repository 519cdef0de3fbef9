package connectionpool

import "io"

// A request is a message to the manager, which applies it on its own goroutine.
// Every reply channel has room for the reply, so the manager never waits.
type request[K comparable, C io.Closer] interface {
	apply(*scheduler[K, C])
}

// Requests from borrowers. The usual ones are a single pointer, so sending them allocates nothing.
type (
	acquireRequest[K comparable, C io.Closer] struct{ waiter *waiter[K, C] }
	leaveRequest[K comparable, C io.Closer]   struct{ waiter *waiter[K, C] }
	releaseRequest[K comparable, C io.Closer] struct{ slot *slot[K, C] }
	rejectRequest[K comparable, C io.Closer]  struct {
		slot    *slot[K, C]
		verdict verdict
	}
)

func (r acquireRequest[K, C]) apply(s *scheduler[K, C]) { s.acquire(r.waiter) }
func (r leaveRequest[K, C]) apply(s *scheduler[K, C])   { s.leave(r.waiter) }
func (r releaseRequest[K, C]) apply(s *scheduler[K, C]) { s.returned(r.slot, sound) }
func (r rejectRequest[K, C]) apply(s *scheduler[K, C])  { s.returned(r.slot, r.verdict) }

// Reports from the goroutines that dial, check and close, and from the timer.
type (
	dialedRequest[K comparable, C io.Closer] struct {
		slot       *slot[K, C]
		conn       C
		err        error
		serverFull bool
	}
	checkedRequest[K comparable, C io.Closer] struct {
		slot *slot[K, C]
		err  error
	}
	closedRequest[K comparable, C io.Closer] struct {
		slot *slot[K, C]
		err  error
	}
	alarmRequest[K comparable, C io.Closer] struct{}
)

func (r dialedRequest[K, C]) apply(s *scheduler[K, C])  { s.dialed(r) }
func (r checkedRequest[K, C]) apply(s *scheduler[K, C]) { s.checked(r.slot, r.err) }
func (r closedRequest[K, C]) apply(s *scheduler[K, C])  { s.closeReturned(r.slot, r.err) }
func (alarmRequest[K, C]) apply(s *scheduler[K, C])     { s.ringAlarms() }

// Requests that change the running pool. Each is answered through its watch.
type (
	resizeRequest[K comparable, C io.Closer] struct {
		watch *watch
		n     int
	}
	minimumRequest[K comparable, C io.Closer] struct {
		watch *watch
		key   K
		n     int
	}
	drainRequest[K comparable, C io.Closer] struct {
		watch *watch
		keys  []K
	}
	unwatchRequest[K comparable, C io.Closer] struct {
		watch *watch
		err   error
	}
)

func (r resizeRequest[K, C]) apply(s *scheduler[K, C])  { s.resize(r.watch, r.n) }
func (r minimumRequest[K, C]) apply(s *scheduler[K, C]) { s.setMinimum(r.watch, r.key, r.n) }
func (r drainRequest[K, C]) apply(s *scheduler[K, C])   { s.drain(r.watch, r.keys) }
func (r unwatchRequest[K, C]) apply(s *scheduler[K, C]) { s.answer(r.watch, r.err) }

// Requests that look inside.
type (
	statsRequest[K comparable, C io.Closer]     struct{ reply chan Stats }
	censusRequest[K comparable, C io.Closer]    struct{ reply chan []keyStats[K] }
	observeRequest[K comparable, C io.Closer]   struct{ sink *sink[K] }
	unobserveRequest[K comparable, C io.Closer] struct{ sink *sink[K] }
)

func (r statsRequest[K, C]) apply(s *scheduler[K, C])     { r.reply <- s.stats(s.cfg.MaxConnections) }
func (r censusRequest[K, C]) apply(s *scheduler[K, C])    { r.reply <- s.census() }
func (r observeRequest[K, C]) apply(s *scheduler[K, C])   { s.addSink(r.sink) }
func (r unobserveRequest[K, C]) apply(s *scheduler[K, C]) { s.removeSink(r.sink) }

// Requests that end the pool.
type (
	shutdownRequest[K comparable, C io.Closer] struct{}
	closeRequest[K comparable, C io.Closer]    struct{}
	stuckRequest[K comparable, C io.Closer]    struct{ reply chan stuckReport[K] }
)

func (shutdownRequest[K, C]) apply(s *scheduler[K, C]) { s.shutDown() }
func (closeRequest[K, C]) apply(s *scheduler[K, C])    { s.closeAll() }
func (r stuckRequest[K, C]) apply(s *scheduler[K, C])  { r.reply <- s.stuck() }
