// Package alarm keeps any number of deadlines on one timer, for one goroutine.
package alarm

import (
	"container/heap"
	"math"
	"time"
)

// An Instant is a reading of a Clock: the time since it started.
type Instant = time.Duration

// Never is an Instant that does not come, or a duration that is turned off. A
// few of them add up without overflow.
const Never time.Duration = math.MaxInt64 / 8

// An Alarm has its owner looked at again, no later than its nearest deadline.
// It is not moved when a deadline recedes: it rings early, and the owner sets
// it anew. So a busy connection or queue seldom touches the heap.
type Alarm struct {
	Ring  func()
	at    Instant
	index int // in the heap, plus one; 0 while not set
}

// A Clock stands still between readings.
type Clock struct {
	epoch   time.Time
	now     Instant
	alarms  alarmHeap
	timer   *time.Timer
	timerAt Instant
}

// NewClock returns a clock that calls wake, on another goroutine, when RingDue has work.
func NewClock(wake func()) *Clock {
	return &Clock{epoch: time.Now(), timer: time.AfterFunc(Never, wake), timerAt: Never}
}

// Read moves the clock to the present.
func (c *Clock) Read() { c.now = time.Since(c.epoch) }

// Now returns the last reading.
func (c *Clock) Now() Instant { return c.now }

// At converts a time. Any goroutine may call it.
func (c *Clock) At(t time.Time) Instant { return min(t.Sub(c.epoch), Never) }

// Set has a ring no later than at.
func (c *Clock) Set(a *Alarm, at Instant) {
	if at >= Never || a.index != 0 && a.at <= at {
		return
	}
	a.at = at
	if a.index == 0 {
		heap.Push(&c.alarms, a)
	} else {
		heap.Fix(&c.alarms, a.index-1)
	}
	c.setTimer()
}

// Clear keeps a from ringing.
func (c *Clock) Clear(a *Alarm) {
	if a.index != 0 {
		heap.Remove(&c.alarms, a.index-1)
	}
}

// RingDue rings the alarms whose time has come.
func (c *Clock) RingDue() {
	for len(c.alarms) > 0 && c.alarms[0].at <= c.now {
		a := c.alarms[0]
		c.Clear(a)
		a.Ring()
	}
	c.timerAt = Never
	c.setTimer()
}

// Stop ends the calls of wake.
func (c *Clock) Stop() { c.timer.Stop() }

func (c *Clock) setTimer() {
	if len(c.alarms) > 0 && c.alarms[0].at < c.timerAt {
		c.timerAt = c.alarms[0].at
		c.timer.Reset(c.timerAt - c.now)
	}
}

type alarmHeap []*Alarm

func (h *alarmHeap) Len() int           { return len(*h) }
func (h *alarmHeap) Less(i, j int) bool { return (*h)[i].at < (*h)[j].at }

func (h *alarmHeap) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i+1, j+1
}

func (h *alarmHeap) Push(x any) {
	a := x.(*Alarm)
	*h = append(*h, a)
	a.index = len(*h)
}

func (h *alarmHeap) Pop() any {
	last := len(*h) - 1
	a := (*h)[last]
	(*h)[last], a.index = nil, 0
	*h = (*h)[:last]
	return a
}
