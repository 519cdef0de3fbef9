// Package readahead reads the rest of a result into memory, so that rows which nobody is
// reading do not keep a connection that somebody is waiting for.
//
// The caller of a query is the result's reader. The pool's manager nudges each open [Result] while
// somebody waits. If the reader is slow or absent, a goroutine then moves rows from the result's [Source] to
// its [Queue], and the reader takes them from there. The reader and that goroutine never use the driver at once.
//
// The package knows no driver. Packages sqlbridge and postgres each have a Source.
package readahead

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/frames"
)

// resultsAtOnce is how many results of the largest size may be in memory together.
const resultsAtOnce = 64

// A Budget is what the results of one pool have in common. Any goroutine may use it.
type Budget struct {
	perResult int64
	kept      atomic.Int64 // bytes, of all results

	wake       func()
	wakeWanted atomic.Bool

	watched   atomic.Int64 // results that are open, and would be noticed if they were forgotten
	forgotten atomic.Int64

	mu       sync.Mutex
	reported map[string]bool // the call sites of forgotten results
	news     Forgotten
}

// NewBudget returns a budget with so many bytes for each result. With 0 nothing is read ahead, but forgotten
// results are still noticed. wake is called as [Budget.WakeForNextResult] says.
func NewBudget(perResult int, wake func()) *Budget {
	return &Budget{perResult: min(int64(perResult), math.MaxInt64/(2*resultsAtOnce)), wake: wake, reported: make(map[string]bool)}
}

// WakeForNextResult has the budget's wake function called once, when a result is next opened.
func (b *Budget) WakeForNextResult() { b.wakeWanted.Store(true) }

// Opened must follow the moment from which the manager can find a new result.
func (b *Budget) Opened() {
	if b.wakeWanted.Load() && b.wakeWanted.Swap(false) {
		b.wake()
	}
}

// reserve reports whether there was room for size more bytes.
func (b *Budget) reserve(size int64) bool {
	if b.kept.Add(size) > resultsAtOnce*b.perResult {
		b.kept.Add(-size)
		return false
	}
	return true
}

// Watching reports whether a result may yet turn out to be forgotten.
func (b *Budget) Watching() bool { return b.watched.Load() > 0 }

// ForgottenCount returns how many results have become unreachable without being closed.
func (b *Budget) ForgottenCount() int64 { return b.forgotten.Load() }

// Forgotten is what is left to do about results that have become unreachable without being closed.
//
// The garbage collector's goroutine finds them. It must not use a channel or a timer of the pool's,
// which in a user's test may belong to a synctest bubble. So the manager asks for them.
type Forgotten struct {
	Stacks  []*frames.Stack // one for each call site that has not been reported before
	Holders []Holder        // those that may still have their connection
}

// A Holder has a connection on loan.
type Holder interface {
	// Abandon has the connection closed, unless it has been given back.
	Abandon()
}

// TakeForgotten returns what has been found since the last call.
func (b *Budget) TakeForgotten() (news Forgotten) {
	b.mu.Lock()
	defer b.mu.Unlock()
	news, b.news = b.news, Forgotten{}
	return news
}

// noteForgotten takes a holder that may be nil.
func (b *Budget) noteForgotten(stack *frames.Stack, holder Holder) {
	b.forgotten.Add(1)
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.reported[stack.CallSite] { // a program has only so many lines
		b.reported[stack.CallSite] = true
		b.news.Stacks = append(b.news.Stacks, stack)
	}
	if holder != nil {
		b.news.Holders = append(b.news.Holders, holder)
	}
}
