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
	cores    float64
	timeline *timeline

	mu        sync.Mutex
	progress  float64 // what a job that has always been there would have had, in nanoseconds
	asOf      time.Time
	jobs      []*job // soonest first
	cancelEnd func() // of the event that ends the first job
}

type job struct {
	endsAt float64 // in progress
	by     actor
	done   chan struct{}
}

func (c *cpu) run(ctx context.Context, length time.Duration, by actor) error {
	j := &job{by: by, done: make(chan struct{})}
	c.change(func() {
		j.endsAt = c.progress + float64(length)
		i, _ := slices.BinarySearchFunc(c.jobs, j, func(a, b *job) int { return cmp.Or(cmp.Compare(a.endsAt, b.endsAt), cmp.Compare(a.by, b.by)) })
		c.jobs = slices.Insert(c.jobs, i, j)
	})
	select {
	case <-j.done:
		return nil
	case <-ctx.Done():
		c.remove(j)
		return ctx.Err()
	}
}

func (c *cpu) remove(j *job) {
	c.change(func() { c.jobs = slices.DeleteFunc(c.jobs, func(other *job) bool { return other == j }) })
}

func (c *cpu) speed() float64 { return min(1, c.cores/float64(len(c.jobs))) }

// change brings the jobs up to the present, lets edit add or remove one, and
// puts the end of the first on the timeline.
func (c *cpu) change(edit func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.jobs) > 0 {
		c.progress += float64(time.Since(c.asOf)) * c.speed()
		c.cancelEnd()
	}
	c.asOf = time.Now()
	edit()
	if len(c.jobs) > 0 {
		first := c.jobs[0]
		c.cancelEnd = c.timeline.after(time.Duration((first.endsAt-c.progress)/c.speed()), first.by, func() {
			c.remove(first)
			close(first.done)
		})
	}
}
