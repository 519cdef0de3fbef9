package sim

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool"
)

// A Load is some tenants, how they call, and how their server behaves.
type Load struct {
	Name    string // loads of one name have the same tenants
	Tenants int    // default 1
	Zipf    float64
	Once    bool // each tenant is visited once, in turn, instead of being drawn
	Share   connectionpool.Share

	// One of these three says when calls are made.
	Callers int           // each calls again when it is answered
	Rate    float64       // calls a second, at random moments
	Every   time.Duration // each tenant calls at this interval

	Deadline   time.Duration // default: none
	Statement  time.Duration // default 1 ms
	Varied     bool          // under a Rate, statements are exponential, with that mean
	SecondCall bool          // each call makes another while it holds its connection
	Dial       time.Duration // default D
	DialSpread float64       // if set, dials are log-normal, with Dial as their median and this σ
	Close      time.Duration
	Switch     time.Duration // if set, its tenants share connections with all others that have one
}

// Traffic is a load that has been started.
type Traffic struct {
	world *World
	load  atomic.Pointer[Load]
	open  atomic.Int64
	going context.Context
	// Stop makes no more calls. Those that have begun go on.
	Stop func()

	mu      sync.Mutex
	random  *rand.Rand
	dials   *rand.Rand // apart from the rest, so that a pool that dials more gets the same calls
	odds    []float64  // summed, by tenant
	visited int
	waiting map[*call]struct{}
	result  Result
}

// A callPlan is what is drawn for a call.
type callPlan struct {
	tenant  int
	stretch float64 // its statement's length, as a multiple of its load's
	second  bool    // it is made from within another
}

type call struct {
	callPlan
	traffic *Traffic
	actor   actor
	began   time.Time
}

type callKey struct{}

func callIn(ctx context.Context) *call { return ctx.Value(callKey{}).(*call) }

// Start begins a load, which runs until the scenario ends.
func (w *World) Start(l Load) *Traffic {
	l.Tenants, l.Statement, l.Dial = max(l.Tenants, 1), cmp.Or(l.Statement, time.Millisecond), cmp.Or(l.Dial, D)
	seed := w.Random.Uint64()
	tr := &Traffic{world: w, random: rand.New(rand.NewPCG(seed, 0)), dials: rand.New(rand.NewPCG(seed, 1)), waiting: make(map[*call]struct{})}
	tr.going, tr.Stop = context.WithCancel(w.over)
	tr.load.Store(&l)
	sum := 0.0
	for i := range l.Tenants {
		sum += math.Pow(float64(i+1), -l.Zipf)
		tr.odds = append(tr.odds, sum)
	}

	// Callers start apart, or those with equal statements would move in step.
	after := func(within time.Duration, run func(loop actor)) {
		delay, loop := time.Duration(w.Random.Int64N(int64(within))), w.timeline.newActor()
		w.callers.Go(func() {
			if tr.pause(loop, delay) {
				run(loop)
			}
		})
	}
	for range l.Callers {
		after(time.Millisecond, tr.closedLoop)
	}
	if l.Rate > 0 {
		loop := w.timeline.newActor()
		w.callers.Go(func() { tr.openLoop(loop) })
	}
	for tenant := 0; l.Every > 0 && tenant < l.Tenants; tenant++ {
		after(l.Every, func(loop actor) { tr.steadyLoop(loop, tenant) })
	}
	return tr
}

func (tr *Traffic) now() *Load { return tr.load.Load() }

// Change alters the rate, the share or the server's behaviour from now on.
func (tr *Traffic) Change(edit func(*Load)) {
	l := *tr.now()
	edit(&l)
	tr.load.Store(&l)
}

// Connections returns how many the load has open.
func (tr *Traffic) Connections() int { return int(tr.open.Load()) }

// next returns the tenant for the next call, unless there is none left.
func (tr *Traffic) next() (tenant int, ok bool) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if tr.now().Once {
		tr.visited++
		return tr.visited - 1, tr.visited <= len(tr.odds)
	}
	tenant, _ = slices.BinarySearch(tr.odds, tr.random.Float64()*tr.odds[len(tr.odds)-1])
	return tenant, true
}

func (tr *Traffic) drawDial() time.Duration {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	l := tr.now()
	return time.Duration(float64(l.Dial) * math.Exp(l.DialSpread*tr.dials.NormFloat64()))
}

// pause lets a loop wait for d, and reports whether it is to go on.
func (tr *Traffic) pause(loop actor, d time.Duration) bool {
	return tr.world.timeline.sleep(tr.going, d, loop) == nil
}

func (tr *Traffic) closedLoop(loop actor) {
	for tenant, ok := tr.next(); ok && tr.going.Err() == nil; tenant, ok = tr.next() {
		if tr.call(callPlan{tenant: tenant, stretch: 1}) != nil {
			tr.pause(loop, 100*time.Millisecond) // an error may take no time
		}
	}
}

func (tr *Traffic) openLoop(loop actor) {
	for tenant, ok := tr.next(); ok; tenant, ok = tr.next() {
		tr.mu.Lock()
		gap := tr.random.ExpFloat64() / tr.now().Rate
		plan := callPlan{tenant: tenant, stretch: 1}
		if tr.now().Varied {
			plan.stretch = tr.random.ExpFloat64()
		}
		tr.mu.Unlock()
		if !tr.pause(loop, time.Duration(gap*float64(time.Second))) {
			return
		}
		tr.world.callers.Go(func() { _ = tr.call(plan) })
	}
}

func (tr *Traffic) steadyLoop(loop actor, tenant int) {
	for going := true; going; going = tr.pause(loop, tr.now().Every) {
		tr.world.callers.Go(func() { _ = tr.call(callPlan{tenant: tenant, stretch: 1}) })
	}
}

func (tr *Traffic) call(plan callPlan) error {
	c, l := &call{plan, tr, tr.world.timeline.newActor(), time.Now()}, tr.now()
	ctx := context.WithValue(context.Background(), callKey{}, c)
	if l.Deadline > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, l.Deadline)
		defer cancel()
	}
	tr.record(func(*Result) { tr.waiting[c] = struct{}{} })
	err := tr.world.exec(ctx, fmt.Sprint(l.Name, plan.tenant))
	tr.endWait(c)
	tr.record(func(r *Result) {
		if err == nil {
			r.Served++
		} else {
			r.Failed++
		}
	})
	return err
}
