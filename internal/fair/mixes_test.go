package fair_test

// The promises of the manual, on random mixes of well and ill tenants.

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/sim"
)

const mixesPerSeed = 10

func playMixes(t *testing.T, cfg cp.Config, scenario func(*testing.T, *world)) {
	for seed := range *seeds * mixesPerSeed {
		t.Run(fmt.Sprint("mix ", seed), func(t *testing.T) { sim.Run(t, seed, cfg, scenario) })
	}
}

func between[T int | time.Duration](w *world, low, high T) T {
	return low + T(w.Random.Int64N(int64(high-low+1)))
}

// slowTenant draws one tenant that takes every slot that it can get.
func slowTenant(w *world, name string) load {
	lengths := []time.Duration{between(w, 20*ms, 100*ms), between(w, second, 30*second), sim.Hang}
	return load{Name: name, Callers: between(w, 20, 60), Statement: lengths[w.Random.IntN(len(lengths))]}
}

func illLoad(w *world, name string) load {
	many := between(w, 10, 60)
	return []load{
		slowTenant(w, name),
		{Name: name, Rate: 300, Statement: between(w, 100*ms, second), Deadline: 200 * ms},
		{Name: name, Tenants: many, Every: second, Dial: sim.Hang},
		{Name: name, Tenants: many, Every: second, Statement: sim.Hang, Deadline: 2 * second, Close: 15 * second},
		{Name: name, Tenants: 1000, Once: true, Callers: between(w, 1, 30)},
	}[w.Random.IntN(5)]
}

// contained is illLoad under the limit that the manual gives: together the ill may have half of the cap.
func contained(loads int) func(*world, string) load {
	return func(w *world, name string) load {
		l := illLoad(w, name)
		l.Share = cp.Share{Group: name, Max: 10 / loads}
		return l
	}
}

func lightTenants(w *world, most int) load {
	return load{Name: "well", Tenants: between(w, 1, most), Every: between(w, 50*ms, 400*ms)}
}

// known starts l, and lets the pool get to know its tenants.
func known(w *world, l load) *sim.Traffic {
	tr := w.Start(l)
	tr.Measure(2 * second)
	return tr
}

// Beside a flood, a light tenant may wait for one of its statements to end, and then dial.
const besideAFlood = 100*ms + 3*sim.D

// start starts each load a while after the last.
func start(w *world, n int, draw func(*world, string) load) {
	for i := range n {
		l := draw(w, fmt.Sprint("ill", i))
		w.Start(l)
		w.Pass(between(w, 0, 500*ms))
	}
}

// slots counts those of the loads whose name begins with prefix.
func slots(w *world, prefix string) (n int) {
	for _, d := range w.Pool.StatsByDetails() {
		if strings.HasPrefix(d.Database, prefix) {
			n += d.Open
		}
	}
	return n
}

func TestMixLightTenantsAreServedBesideTrouble(t *testing.T) {
	playMixes(t, cap20, func(t *testing.T, w *world) {
		well := known(w, lightTenants(w, 10))
		loads := between(w, 1, 3)
		start(w, loads, contained(loads))
		w.Pass(12 * second)
		servedWithin(t, besideAFlood, well.Take())
	})
}

func TestMixLightTenantsReplaceTheirConnectionsBesideTrouble(t *testing.T) {
	playMixes(t, cp.Config{MaxConnections: 20, MaxLifetime: 3 * second}, func(t *testing.T, w *world) {
		well := known(w, lightTenants(w, 10))
		loads := between(w, 1, 3)
		start(w, loads, contained(loads))
		servedWithin(t, besideAFlood, well.Measure(5*second))
	})
}

func TestMixReserveLetsNewcomersIn(t *testing.T) {
	playMixes(t, cp.Config{MaxConnections: 20, Reserve: 3}, func(t *testing.T, w *world) {
		start(w, between(w, 1, 3), slowTenant)
		w.Pass(second)
		servedWithin(t, 3*sim.D, w.Start(load{Name: "new", Tenants: 50, Once: true, Callers: 1}).Measure(3*second))
	})
}

func TestMixMaxConfinesAGroup(t *testing.T) {
	playMixes(t, cap20, func(t *testing.T, w *world) {
		well, share := settled(w, lightTenants(w, 4)), cp.Share{Group: "ill", Max: between(w, 2, 14)}
		start(w, between(w, 1, 3), func(w *world, name string) load {
			l := illLoad(w, name)
			l.Share = share
			return l
		})
		servedWithin(t, 3*sim.D, w.Start(newcomers).Measure(5*second))
		servedWithin(t, 3*sim.D, well.Take())
		assert.LessOrEqual(t, slots(w, "ill"), share.Max)
	})
}

func TestMixSharesFollowWeights(t *testing.T) {
	playMixes(t, cap20, func(t *testing.T, w *world) {
		weights, sum := make(map[string]int), 0
		for i := range between(w, 2, 4) {
			l := load{Name: fmt.Sprint(i, "-"), Callers: 100, Statement: between(w, 30*ms, 100*ms), Share: cp.Share{Weight: between(w, 1, 4)}}
			if w.Random.IntN(2) == 0 {
				l.Tenants, l.Share.Group = between(w, 1, 5), l.Name
			}
			w.Start(l)
			weights[l.Name], sum = l.Share.Weight, sum+l.Share.Weight
			w.Pass(between(w, 0, 500*ms))
		}
		w.Pass(2 * second)
		for name, weight := range weights {
			assert.InDelta(t, 20*float64(weight)/float64(sum), slots(w, name), 2)
		}
	})
}
