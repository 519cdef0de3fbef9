package connectionpool

import (
	"io"
	"sync/atomic"
)

// inboxSize lets a burst of senders go on without waiting for the manager.
const inboxSize = 1024

// An inbox carries every request to the manager. There is one channel, so a
// call always sees the effect of those that returned before it.
type inbox[K comparable, C io.Closer] struct {
	requests chan request[K, C]
	stopping atomic.Bool
	stopped  chan struct{}
}

func newInbox[K comparable, C io.Closer]() *inbox[K, C] {
	return &inbox[K, C]{requests: make(chan request[K, C], inboxSize), stopped: make(chan struct{})}
}

// send reports whether the manager is sure to handle r. If not, it has stopped.
//
// Checking a flag after the send spares every caller a select on the shared
// stopped channel while it waits for its reply.
func (in *inbox[K, C]) send(r request[K, C]) bool {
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
func (in *inbox[K, C]) stop() []request[K, C] {
	in.stopping.Store(true)
	last := make([]request[K, C], len(in.requests))
	for i := range last {
		last[i] = <-in.requests
	}
	return last
}
