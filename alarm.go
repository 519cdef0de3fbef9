package connectionpool

import (
	"container/heap"
	"time"
)

// An instant is a reading of the manager's clock: the time since it started.
type instant = time.Duration

// An alarm has its owner looked at again, no later than its nearest deadline.
// It is not moved when a deadline recedes: it rings early, and the owner sets
// it anew. So a busy connection or queue seldom touches the heap.
type alarm struct {
	at    instant
	index int // in the heap, plus one; 0 while not set
	ring  func()
}

// A clock keeps any number of alarms on one timer.
type clock struct {
	epoch   time.Time
	now     instant // when the present request was received
	alarms  alarmHeap
	timer   *time.Timer
	timerAt instant
}

func newClock(wake func()) clock {
	return clock{epoch: time.Now(), timer: time.AfterFunc(forever, wake), timerAt: forever}
}

// due reports whether at has come. If not, a will ring by then.
func (c *clock) due(a *alarm, at instant) bool {
	if at <= c.now {
		return true
	}
	if at < forever && (a.index == 0 || at < a.at) {
		c.setAlarm(a, at)
	}
	return false
}

func (c *clock) setAlarm(a *alarm, at instant) {
	a.at = at
	if a.index == 0 {
		heap.Push(&c.alarms, a)
	} else {
		heap.Fix(&c.alarms, a.index-1)
	}
	c.setTimer()
}

func (c *clock) stopAlarm(a *alarm) {
	if a.index != 0 {
		heap.Remove(&c.alarms, a.index-1)
	}
}

// ringAlarms rings those that are due, after the timer has fired.
func (c *clock) ringAlarms() {
	for len(c.alarms) > 0 && c.alarms[0].at <= c.now {
		a := c.alarms[0]
		c.stopAlarm(a)
		a.ring()
	}
	c.timerAt = forever
	c.setTimer()
}

func (c *clock) setTimer() {
	if len(c.alarms) > 0 && c.alarms[0].at < c.timerAt {
		c.timerAt = c.alarms[0].at
		c.timer.Reset(c.timerAt - c.now)
	}
}

type alarmHeap []*alarm

func (h *alarmHeap) Len() int           { return len(*h) }
func (h *alarmHeap) Less(i, j int) bool { return (*h)[i].at < (*h)[j].at }

func (h *alarmHeap) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i+1, j+1
}

func (h *alarmHeap) Push(x any) {
	a := x.(*alarm)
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
