package readahead

import "github.com/connectionpool/connectionpool/internal/frames"

// A Source is a driver's rows, as the goroutine that reads ahead sees them. An item is a row, or whatever
// else the driver gives when it moves on, with all that the reader could ask about at that point.
type Source[Item any] interface {
	// Present returns the item that the reader has reached by itself. Its outcome is More if that has worked.
	Present() (Item, Outcome)
	// Fetch returns a copy of the next item. It must first ask fits for the bytes that this takes. If they do not
	// fit, its outcome is Later, and it leaves the item for the next Fetch, or for the reader.
	Fetch(fits func(size int) bool) (Item, Outcome)
	Holder
}

// An Outcome says how a call of a Source has gone.
type Outcome uint8

// The outcomes. Only the first two come with an item.
const (
	More  Outcome = iota // another item follows
	Last                 // the source has closed the driver's rows, and ended the loan
	Later                // it may work another time
	Never                // the item cannot be copied
)

// A Queue holds the items of one result that have been read ahead. Until Open is called, all of the reader's calls go to the driver.
type Queue[Item any] struct {
	Result
	source      Source[Item]
	first, last *entry[Item]
	present     *entry[Item] // the one that the reader has reached, or nil if it is where the driver is
}

type entry[Item any] struct {
	item Item
	size int64
	next *entry[Item]
}

// Open lets the result be read ahead. stack is that of its query.
func (q *Queue[Item]) Open(source Source[Item], budget *Budget, anchor *Anchor, stack *frames.Stack) {
	q.source, q.budget, q.anchor, q.stack, q.queue = source, budget, anchor, stack, q
	q.changed.L = &q.mu
	q.stopped = budget.perResult == 0
	q.recentCalls = quickReader // so that the reader has the time between two nudges to begin
}

// Abandon is that of the source.
func (q *Queue[Item]) Abandon() { q.source.Abandon() }

// Next moves the reader on, and returns the item that it has reached. If that is nil, the reader
// must move the driver's rows on itself, and then call Leave.
func (q *Queue[Item]) Next() *Item {
	if q.budget == nil {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.first == nil && q.filling {
		q.changed.Wait()
	}
	if e := q.first; e != nil {
		q.first, e.next, q.present = e.next, nil, e
		q.free(e.size)
	} else if !q.finished {
		q.present = nil
	}
	return q.presentItem()
}

// Enter returns the item that the reader has reached. If that is nil, the reader must ask the driver, and then call Leave.
func (q *Queue[Item]) Enter() *Item {
	if q.budget == nil {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.present == nil && q.filling {
		q.changed.Wait()
	}
	return q.presentItem()
}

func (q *Queue[Item]) presentItem() *Item {
	if q.present != nil {
		return &q.present.item
	}
	q.inCalls++
	q.recentCalls++
	return nil
}

func (q *Queue[Item]) dropItems() { q.first, q.last, q.present = nil, nil, nil }

// fill is the goroutine that reads ahead.
func (q *Queue[Item]) fill() {
	outcome := q.keepPresent()
	for outcome == More {
		outcome = q.fetch()
	}
	q.update(func() {
		q.filling, q.stopped = false, q.stopped || outcome != Later
	})
}

// keepPresent copies what the reader may still ask about, before the driver moves on.
func (q *Queue[Item]) keepPresent() Outcome {
	var isKept bool
	q.update(func() { isKept = q.present != nil })
	if isKept {
		return More
	}
	item, outcome := q.source.Present()
	if outcome == More {
		q.update(func() { q.present = &entry[Item]{item: item} })
	}
	return outcome
}

// fetch adds one item to the queue, unless the result has been stopped.
func (q *Queue[Item]) fetch() Outcome {
	var stopped bool
	q.update(func() { stopped = q.stopped })
	if stopped {
		return Never
	}
	var reserved int64
	tooLarge := false
	item, outcome := q.source.Fetch(func(size int) bool {
		tooLarge = q.read+reserved+int64(size) > q.budget.perResult
		if tooLarge || !q.budget.reserve(int64(size)) {
			return false
		}
		reserved += int64(size)
		return true
	})
	q.update(func() {
		q.kept += reserved
		q.finished = outcome == Last
		if outcome > Last || q.closed {
			q.free(reserved)
			return
		}
		q.read += reserved
		q.add(&entry[Item]{item: item, size: reserved})
	})
	if tooLarge {
		return Never
	}
	return outcome
}

func (q *Queue[Item]) add(e *entry[Item]) {
	if q.first == nil {
		q.first = e
	} else {
		q.last.next = e
	}
	q.last = e
}

// update runs f with the queue locked, and has a reader that waits look again.
func (q *Queue[Item]) update(f func()) {
	q.mu.Lock()
	defer q.mu.Unlock()
	f()
	q.changed.Broadcast()
}
