package sim

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"
)

// A cpu shares its cores evenly among its jobs, so all progress at one speed.
type cpu struct {
	cores float64

	mu       sync.Mutex
	progress float64 // what a job that has always been there would have had, in nanoseconds
	asOf     time.Time
	jobs     []*job // soonest first
	timer    *time.Timer
}

type job struct {
	endsAt float64 // in progress
	done   chan struct{}
}

func (c *cpu) run(ctx context.Context, length time.Duration) error {
	j := &job{done: make(chan struct{})}
	c.change(func() {
		j.endsAt = c.progress + float64(length)
		i, _ := slices.BinarySearchFunc(c.jobs, j, func(a, b *job) int { return cmp.Compare(a.endsAt, b.endsAt) })
		c.jobs = slices.Insert(c.jobs, i, j)
	})
	select {
	case <-j.done:
		return nil
	case <-ctx.Done():
		c.change(func() { c.jobs = slices.DeleteFunc(c.jobs, func(other *job) bool { return other == j }) })
		return ctx.Err()
	}
}

func (c *cpu) speed() float64 { return min(1, c.cores/float64(len(c.jobs))) }

// change brings the jobs up to the present, lets edit add or remove one, and
// sets the timer for the next to end.
func (c *cpu) change(edit func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.jobs) > 0 {
		c.progress += float64(time.Since(c.asOf)) * c.speed()
		c.timer.Stop()
	}
	c.asOf = time.Now()
	for len(c.jobs) > 0 && c.jobs[0].endsAt <= c.progress {
		close(c.jobs[0].done)
		c.jobs = c.jobs[1:]
	}
	edit()
	if len(c.jobs) > 0 {
		c.timer = time.AfterFunc(time.Duration((c.jobs[0].endsAt-c.progress)/c.speed())+1, func() { c.change(func() {}) })
	}
}
