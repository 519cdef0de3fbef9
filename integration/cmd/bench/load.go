package main

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A contender is one way to reach the tenants.
type contender struct {
	name string
	open func(load) (*client, error)
}

// A client is a contender that is ready for one run.
type client struct {
	do    func(ctx context.Context, tenant int) error
	close func()
	meter meter
}

// afterClose has f run once the client is closed.
func (c *client) afterClose(f func()) {
	closeClient := c.close
	c.close = func() {
		closeClient()
		f()
	}
}

// A meter sees a contender's connections from the server's side.
type meter interface {
	// start begins to count. stop returns the dials since, and the most that were open.
	start() (stop func() (dials, peak int, err error))
}

// A load is a pattern of requests. It is closed loop, with callers who each send
// the next request when the last is answered, unless it has a rate.
type load struct {
	tenants  int
	skew     float64   // Zipf's exponent; 0 draws evenly
	odds     []float64 // of each tenant, in place of skew
	callers  int
	rate     int           // requests a second, at random moments
	burst    int           // the rate for the first second after the warm-up
	deadline time.Duration // for each request; 0 for none
	flood    bool          // the callers are all tenant 0's, and only the requests at the rate are measured
	lag      time.Duration // added to each round trip to the server
	untimed  bool          // requests are so short that reading the clock would distort them

	warm, length time.Duration
}

// A sample is what one run measured. Times are in seconds.
type sample struct {
	rate, p50, p99, longest float64
	late                    float64 // requests that failed or missed their deadline
	recovery                float64 // from the end of a burst until nine in ten are served for good
	dials, peak             float64 // dials are for each thousand requests
	allocs                  float64 // for each request
}

func (l load) run(c contender, seed uint64) (sample, error) {
	cl, err := c.open(l)
	if err != nil {
		return sample{}, err
	}
	defer cl.close()
	runtime.GC()

	d := &sender{load: l, client: cl, seed: seed, draws: l.draws(seed), began: time.Now()}
	var senders sync.WaitGroup
	if l.rate > 0 {
		senders.Go(d.openLoop)
	}
	for i := range l.callers {
		senders.Go(func() { d.closedLoop(i) })
	}

	time.Sleep(l.warm)
	stopMeter := cl.meter.start()
	allocs, from := mallocs(), time.Now()
	d.phase.Store(measuring)
	time.Sleep(l.length)
	d.phase.Store(over)
	length, allocs := time.Since(from), mallocs()-allocs
	dials, peak, err := stopMeter()
	senders.Wait()

	served := float64(max(d.served, 1))
	s := sample{
		rate: float64(d.served) / length.Seconds(), late: float64(d.late), recovery: d.recovery().Seconds(),
		dials: 1000 * float64(dials) / served, peak: float64(peak), allocs: float64(allocs) / served,
	}
	if n := len(d.waits); n > 0 {
		slices.Sort(d.waits)
		s.p50, s.p99, s.longest = d.waits[n/2].Seconds(), d.waits[n*99/100].Seconds(), d.waits[n-1].Seconds()
	}
	return s, errors.Join(err, d.err)
}

func mallocs() uint64 {
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return m.Mallocs
}

// draws returns tenants drawn in advance, so that drawing costs a run nothing.
func (l load) draws(seed uint64) []int32 {
	sums := make([]float64, l.tenants)
	sum := 0.0
	for i := range sums {
		if l.odds != nil {
			sum += l.odds[i]
		} else {
			sum += math.Pow(float64(i+1), -l.skew)
		}
		sums[i] = sum
	}
	random := rand.New(rand.NewPCG(seed, 1))
	draws := make([]int32, drawCount)
	for i := range draws {
		tenant, _ := slices.BinarySearch(sums, random.Float64()*sum)
		draws[i] = int32(tenant)
	}
	return draws
}

const drawCount = 1 << 20

const (
	warming int32 = iota
	measuring
	over
)

// A sender sends one run's requests.
type sender struct {
	load
	client *client
	seed   uint64
	draws  []int32
	began  time.Time
	phase  atomic.Int32

	mu sync.Mutex
	outcome
	ticks [afterBurst / tick]struct{ served, late int }
}

type outcome struct {
	served, late int // while measuring
	waits        []time.Duration
	err          error
}

func (s *sender) add(o outcome) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.served, s.late, s.waits = s.served+o.served, s.late+o.late, append(s.waits, o.waits...)
	if s.err == nil {
		s.err = o.err
	}
}

func (s *sender) tenant(draw int) int { return int(s.draws[draw%drawCount]) }

func (s *sender) call(tenant int) error {
	if s.deadline == 0 {
		return s.client.do(context.Background(), tenant)
	}
	ctx, cancel := context.WithTimeout(context.Background(), s.deadline)
	defer cancel()
	return s.client.do(ctx, tenant)
}

// closedLoop keeps the waits that end after the run too, or the longest would be missed.
func (s *sender) closedLoop(caller int) {
	var o outcome
	defer func() { s.add(o) }()
	for draw, phase := caller*(drawCount/s.callers), warming; phase != over && o.err == nil; draw++ {
		var sent time.Duration
		if !s.untimed {
			sent = time.Since(s.began)
		}
		if s.flood {
			o.err, phase = s.call(0), s.phase.Load()
			continue
		}
		o.err, phase = s.call(s.tenant(draw)), s.phase.Load()
		if phase == measuring {
			o.served++
		}
		if phase != warming && !s.untimed {
			o.waits = append(o.waits, time.Since(s.began)-sent)
		}
	}
}

// openLoop counts each wait from when its request was due, not from when it was sent.
func (s *sender) openLoop() {
	var requests sync.WaitGroup
	defer requests.Wait()
	random := rand.New(rand.NewPCG(s.seed, 2))
	for draw, due := 0, s.began; due.Sub(s.began) < s.warm+s.length; draw++ {
		rate := s.rate
		if at := due.Sub(s.began) - s.warm; s.burst > 0 && at >= 0 && at < burstLength {
			rate = s.burst
		}
		due = due.Add(time.Duration(random.ExpFloat64() * float64(time.Second) / float64(rate)))
		time.Sleep(time.Until(due))
		due := due
		requests.Go(func() { s.request(s.tenant(draw), due) })
	}
}

func (s *sender) request(tenant int, due time.Time) {
	ctx, cancel := context.WithDeadline(context.Background(), due.Add(s.deadline))
	defer cancel()
	err := s.client.do(ctx, tenant)
	wait, at := time.Since(due), due.Sub(s.began)-s.warm
	if at < 0 {
		return
	}
	o := outcome{served: 1, waits: []time.Duration{wait}}
	if wait >= s.deadline || err != nil {
		o = outcome{late: 1, waits: []time.Duration{max(wait, s.deadline)}}
	}
	s.add(o)
	if at -= burstLength; at >= 0 && at < afterBurst {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.ticks[at/tick].served += o.served
		s.ticks[at/tick].late += o.late
	}
}

const burstLength, afterBurst, tick = time.Second, 8 * time.Second, 250 * time.Millisecond

func (s *sender) recovery() (took time.Duration) {
	for i, t := range s.ticks {
		if t.served < 9*t.late {
			took = time.Duration(i+1) * tick
		}
	}
	return took
}
