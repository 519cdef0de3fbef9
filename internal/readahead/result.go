package readahead

import (
	"runtime"
	"sync"

	"github.com/connectionpool/connectionpool/internal/frames"
)

// quickReader is how many calls a reader makes between two nudges if it is as quick as reading ahead would be.
const quickReader = 100

// An Anchor is a field of the value that the reader holds, and that nothing of the pool's refers to.
// Once it is unreachable, the result has been forgotten.
type Anchor struct{ _ byte }

// A Result is the part of a [Queue] that does not depend on the type of its items.
type Result struct {
	budget *Budget // nil if the result is never read ahead or watched, as in a transaction
	stack  *frames.Stack
	queue  interface {
		Holder
		fill()
		dropItems()
	}

	// mu guards the rest. It is never held while the driver or a user's code runs, so the manager may take it.
	mu      sync.Mutex
	changed sync.Cond

	anchor  *Anchor // nil once cleanup watches it
	cleanup runtime.Cleanup
	watched bool

	inCalls     int   // how many of the reader's calls are using the driver
	recentCalls int   // how many have begun since the last nudge
	read, kept  int64 // the bytes that have been read ahead, and those of them that are still in memory

	filling  bool // the goroutine that reads ahead is running
	stopped  bool // no more will be read ahead
	finished bool // all has been read ahead, and the loan is over
	closed   bool
}

// Nudge says that somebody waits for a connection. It starts to read ahead unless the reader is busy
// with the rows, and reports whether a later nudge may still have an effect. It does not wait.
func (r *Result) Nudge() (again bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	busy := r.inCalls > 0 || r.recentCalls >= quickReader
	r.recentCalls = 0
	if busy && !r.stopped {
		return true
	}
	r.watch()
	if r.stopped {
		return false
	}
	if !r.filling {
		r.filling = true
		go r.queue.fill()
	}
	return true
}

// Watch has the result noticed if it is forgotten. That costs too much to do for each result.
func (r *Result) Watch() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.watch()
}

func (r *Result) watch() {
	if r.anchor != nil {
		r.cleanup = runtime.AddCleanup(r.anchor, (*Result).forget, r)
		r.anchor, r.watched = nil, true
		r.budget.watched.Add(1)
	}
}

// forget runs on the garbage collector's goroutine.
func (r *Result) forget() {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.closed:
		return
	case r.finished:
		r.budget.noteForgotten(r.stack, nil)
	default:
		r.budget.noteForgotten(r.stack, r.queue)
	}
	r.stopped = true
	r.release()
}

// release frees what the result holds.
func (r *Result) release() {
	r.closed, r.anchor = true, nil
	r.queue.dropItems()
	r.free(r.kept)
	if r.watched {
		r.watched = false
		r.budget.watched.Add(-1)
	}
}

func (r *Result) free(size int64) {
	if size > 0 {
		r.kept -= size
		r.budget.kept.Add(-size)
	}
}

// Leave ends a call that has used the driver.
func (r *Result) Leave() {
	if r.budget != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.inCalls--
	}
}

// Stop has nothing more read ahead. It is for rows whose reader has something that points into the connection.
func (r *Result) Stop() {
	if r.budget != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.stopped = true
	}
}

// StopAndWait is Stop, and returns once the driver is out of use.
func (r *Result) StopAndWait() {
	if r.budget != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.stopAndWait()
	}
}

func (r *Result) stopAndWait() {
	r.stopped = true
	for r.filling {
		r.changed.Wait()
	}
}

// Close waits for the item that is being read ahead, and frees the rest. It reports whether all had
// been read ahead. If not, the driver's rows are the reader's to close.
func (r *Result) Close() (finished bool) {
	if r.budget == nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stopAndWait()
	r.cleanup.Stop()
	r.release()
	return r.finished
}
