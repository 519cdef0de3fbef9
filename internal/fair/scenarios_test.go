package fair_test

// The policy is judged by what callers see, so these scenarios use the pool's
// public API. Run them with -v for the figures.

import (
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/sim"
)

var seeds = flag.Uint64("seeds", 1, "how many seeds each scenario is played with")

const (
	ms     = time.Millisecond
	second = time.Second
	// On two cores, as measured on PostgreSQL with SCRAM.
	cpuDial, cpuStatement = 48 * ms, 160 * time.Microsecond
)

type (
	load  = sim.Load
	world = sim.World
)

var (
	cap20 = cp.Config{MaxConnections: 20}
	// halfEach is the same with half of the cap for each tenant.
	halfEach = cp.Config{MaxConnections: 20, MaxPerDetails: 10}
	// job is the limit that the manual gives for work on many tenants, under that cap.
	job = cp.Share{Group: "job", Max: 10}
)

func play(t *testing.T, cfg cp.Config, scenario func(*testing.T, *world)) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { sim.Run(t, seed, cfg, scenario) })
	}
}

// servedWithin checks that nobody failed, or waited longer than limit.
func servedWithin(t *testing.T, limit time.Duration, r sim.Result) {
	t.Helper()
	t.Log(r)
	assert.Positive(t, r.Served)
	assert.Zero(t, r.Failed)
	assert.LessOrEqual(t, r.Longest, limit)
}

func atLeast(t *testing.T, served int, r sim.Result) {
	t.Helper()
	t.Log(r)
	assert.GreaterOrEqual(t, r.Served, served)
}

// settled starts l, and lets it get its connections.
func settled(w *world, l load) *sim.Traffic {
	tr := w.Start(l)
	tr.Measure(second)
	return tr
}

// newcomers are tenants that the pool has never seen.
var newcomers = load{Name: "new", Tenants: 1000, Once: true, Rate: 4}

func TestBurstWithDeadlines(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		tr := settled(w, load{Rate: 1200, Statement: 10 * ms, Deadline: 200 * ms})
		tr.Change(func(l *load) { l.Rate = 4000 })
		atLeast(t, 1800, tr.Measure(second))
		tr.Change(func(l *load) { l.Rate = 1200 })
		w.Pass(second)
		servedWithin(t, sim.D, tr.Measure(second))
	})
}

func TestHungStatementsBesideABusyTenant(t *testing.T) {
	for _, busy := range []int{10, 19} {
		play(t, halfEach, func(t *testing.T, w *world) {
			well := settled(w, load{Name: "well", Callers: busy, Statement: 20 * ms})
			w.Start(load{Name: "hung", Callers: 40, Statement: sim.Hang})
			w.Pass(5 * second)
			assert.GreaterOrEqual(t, well.Connections(), min(busy-1, halfEach.MaxPerDetails))
		})
	}
}

func TestTableLockStopsATenantThatWasWell(t *testing.T) {
	for _, deadline := range []time.Duration{0, 200 * ms} {
		play(t, halfEach, func(t *testing.T, w *world) {
			well := settled(w, load{Name: "well", Callers: 18, Statement: 20 * ms})
			locked := settled(w, load{Name: "locked", Rate: 50, Deadline: deadline})
			locked.Change(func(l *load) { l.Statement = sim.Hang })
			w.Pass(3 * second)
			assert.GreaterOrEqual(t, well.Connections(), halfEach.MaxPerDetails)
		})
	}
}

func TestHungDialsBesideLightTenants(t *testing.T) {
	for _, tenants := range []int{8, 15} {
		play(t, cap20, func(t *testing.T, w *world) {
			well := settled(w, load{Name: "well", Tenants: tenants, Every: 100 * ms})
			w.Start(load{Name: "dark", Tenants: 50, Every: second, Dial: sim.Hang})
			servedWithin(t, 3*sim.D, well.Measure(25*second))
		})
	}
}

func TestHungDialsBesideAFlood(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		well := settled(w, load{Name: "well", Callers: 40, Statement: 20 * ms})
		w.Start(load{Name: "dark", Tenants: 50, Every: second, Dial: sim.Hang})
		w.Pass(5 * second)
		assert.GreaterOrEqual(t, well.Connections(), 10)
	})
}

func TestHungDialsOfAGroupLeaveRoomForATenantThatSeldomCalls(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		well := w.Start(load{Name: "well", Every: 2 * second})
		well.Measure(5 * second)
		w.Start(load{Name: "dark", Tenants: 50, Every: second, Dial: sim.Hang, Share: cp.Share{Group: "shard", Max: 10}})
		servedWithin(t, 3*sim.D, well.Measure(25*second))
	})
}

func TestHungDialsThatTookAQuietPoolGiveItBack(t *testing.T) {
	play(t, cp.Config{MaxConnections: 10, DialTimeout: 2 * second}, func(t *testing.T, w *world) {
		settled(w, load{Name: "well", Tenants: 3, Once: true, Callers: 1})
		w.Pass(second)
		settled(w, load{Name: "dark", Tenants: 100, Every: 500 * ms, Dial: sim.Hang})
		assert.Equal(t, 10, slots(w, "dark"))
		servedWithin(t, 2*second, w.Start(load{Name: "well", Tenants: 3, Every: 300 * ms}).Measure(30*second))
	})
}

func TestATenantThatHangsInsideAGroupGetsHalf(t *testing.T) {
	play(t, halfEach, func(t *testing.T, w *world) {
		group := cp.Share{Group: "customers"}
		well := settled(w, load{Name: "well", Tenants: 4, Every: 50 * ms, Share: group})
		hung := w.Start(load{Name: "hung", Rate: 100, Statement: sim.Hang, Share: group})
		servedWithin(t, 3*sim.D, well.Measure(900*ms))
		assert.Equal(t, 10, hung.Connections())
	})
}

func TestANearTenantWithNoRecordDoesNotWaitAsIfItWereFar(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		settled(w, load{Name: "far", Tenants: 18, Callers: 60, Dial: 300 * ms, Statement: 5 * ms})
		near := w.Start(load{Name: "near", Tenants: 1000, Once: true, Rate: 20, Dial: ms})
		w.Pass(2 * second)
		near.Take()
		r := near.Measure(5 * second)
		t.Log(r)
		assert.Less(t, r.Median, 30*ms)
	})
}

func TestTroubleGetsHalfOfASmallCap(t *testing.T) {
	play(t, cp.Config{MaxConnections: 4, MaxPerDetails: 2}, func(t *testing.T, w *world) {
		settled(w, load{Name: "well", Every: 100 * ms})
		hung := settled(w, load{Name: "hung", Callers: 8, Statement: sim.Hang})
		assert.Equal(t, 2, hung.Connections())
	})
}

func TestHungDialsDoNotGetTheSlotsOfExpiredConnections(t *testing.T) {
	play(t, cp.Config{MaxConnections: 20, MaxLifetime: 2 * second}, func(t *testing.T, w *world) {
		well := settled(w, load{Name: "well", Tenants: 8, Callers: 40, Statement: 20 * ms})
		w.Start(load{Name: "dark", Tenants: 50, Every: second, Dial: sim.Hang})
		w.Pass(9 * second)
		assert.LessOrEqual(t, slots(w, "dark"), 10)
		assert.Positive(t, well.Connections())
	})
}

func TestATenantAtWorkKeepsTheSlotOfAConnectionThatItLoses(t *testing.T) {
	hung := load{Name: "hung", Callers: 40, Statement: sim.Hang}
	for _, group := range []string{"", "well"} {
		light := load{Name: "well", Every: 200 * ms, Deadline: 100 * ms, Share: cp.Share{Group: group}}
		play(t, cp.Config{MaxConnections: 20, MaxLifetime: 2 * second}, func(t *testing.T, w *world) {
			well := settled(w, light)
			w.Start(hung)
			servedWithin(t, sim.D, well.Measure(5*second))
			well.Stop()
			w.Pass(5 * second)
			assert.Zero(t, well.Connections(), "it is no longer at work")
		})
		play(t, cap20, func(t *testing.T, w *world) {
			well := settled(w, light)
			settled(w, hung)
			well.Change(func(l *load) { l.Statement = sim.Hang })
			assert.Positive(t, well.Measure(400*ms).Failed)
			well.Change(func(l *load) { l.Statement = ms })
			well.Measure(200 * ms)
			servedWithin(t, 0, well.Measure(second))
		})
	}
}

func TestNoSlotOfTheReserveIsKeptVacant(t *testing.T) {
	play(t, cp.Config{MaxConnections: 20, Reserve: 1}, func(t *testing.T, w *world) {
		well := settled(w, load{Name: "well", Every: 200 * ms, Deadline: 100 * ms})
		settled(w, load{Name: "hung", Callers: 40, Statement: sim.Hang})
		well.Change(func(l *load) { l.Statement = sim.Hang })
		w.Pass(200 * ms)
		well.Stop()
		w.Pass(100 * ms) // its last call has timed out
		servedWithin(t, 3*sim.D, w.Start(load{Name: "new", Once: true, Callers: 1}).Measure(2*second))
	})
}

func TestSweepBesideLightTenants(t *testing.T) {
	for _, workers := range []int{1, 50} {
		play(t, cap20, func(t *testing.T, w *world) {
			well := settled(w, load{Name: "well", Tenants: 10, Every: 200 * ms})
			sweep := w.Start(load{Name: "swept", Tenants: 1000, Once: true, Callers: workers, Share: job})
			r := well.Measure(25 * second)
			assert.Zero(t, r.Failed)
			assert.LessOrEqual(t, r.P99, 3*sim.D)
			atLeast(t, 1000, sweep.Take())
		})
	}
}

func TestLightTenantsSettleInDuringASweep(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		settled(w, load{Name: "swept", Tenants: 5000, Once: true, Callers: 50, Share: job})
		well := w.Start(load{Name: "well", Tenants: 10, Every: 200 * ms})
		w.Pass(2 * second)
		servedWithin(t, 3*sim.D, well.Measure(2*second))
	})
}

func TestBusyTenantGrowsAmidASweep(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		w.Cores(2) // so the line of tenants with no connection never empties
		settled(w, load{Name: "swept", Tenants: 10_000, Once: true, Callers: 40, Share: job})
		busy := w.Start(load{Name: "busy", Callers: 300, Statement: 10 * ms})
		w.Pass(4 * second)
		assert.GreaterOrEqual(t, busy.Connections(), 4)
	})
}

func TestFarFloodBesideNearTenants(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		w.Start(load{Name: "far", Callers: 100, Dial: 200 * ms, Statement: 10 * ms})
		near := w.Start(load{Name: "near", Tenants: 30, Rate: 20, Dial: ms})
		w.Pass(second)
		servedWithin(t, 20*ms, near.Measure(5*second))
	})
}

func TestFreeSlotsDoNotWaitForAFarFloodsDials(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		settled(w, load{Name: "idle", Tenants: 5, Once: true, Callers: 1, Dial: ms})
		w.Start(load{Name: "far", Callers: 100, Dial: 200 * ms, Statement: 10 * ms})
		w.Pass(650 * ms)
		servedWithin(t, 20*ms, w.Start(load{Name: "near", Tenants: 3, Once: true, Callers: 1, Dial: ms}).Measure(second))
	})
}

func TestFarTenantBesideANearCrowd(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		settled(w, load{Name: "near", Tenants: 100, Zipf: 1.1, Callers: 50, Dial: 2 * ms, Statement: 10 * ms})
		servedWithin(t, 400*ms, w.Start(load{Name: "far", Every: 500 * ms, Dial: 200 * ms}).Measure(3*second))
	})
}

func TestSlowClosesOfOneTenant(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		slow := settled(w, load{Name: "slow", Callers: 15, Statement: 50 * ms, Close: 15 * second})
		slow.Stop()
		w.Pass(100 * ms)
		settled(w, load{Name: "other", Tenants: 5, Once: true, Callers: 1})
		servedWithin(t, 3*sim.D, w.Start(load{Name: "new", Once: true, Callers: 1}).Measure(5*second))
		assert.Equal(t, 14, slow.Connections())
	})
}

func TestASlowCloseCostsNobodyTheirPlaceInLine(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		w.Cores(2)
		w.Start(load{Name: "slow", Tenants: 10, Callers: 10, Dial: cpuDial, Statement: cpuStatement, Close: 2 * cpuDial})
		servedWithin(t, 3*second, settled(w, crowd).Measure(5*second))
	})
}

func TestCrowdFromCold(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		w.Cores(2)
		servedWithin(t, 2500*ms, w.Start(crowd).Measure(4*second))
	})
}

func TestColdStartOnTwoCores(t *testing.T) {
	play(t, cp.Config{MaxConnections: 500}, func(t *testing.T, w *world) {
		w.Cores(2)
		r := w.Start(load{Tenants: 500, Once: true, Callers: 500, Dial: cpuDial, Statement: cpuStatement}).Measure(15 * second)
		servedWithin(t, 15*second, r)
		assert.Equal(t, 500, r.Served)
	})
}

var crowd = load{Tenants: 100, Zipf: 1.1, Callers: 200, Dial: cpuDial, Statement: cpuStatement}

func TestCrowdUnderARoomyCap(t *testing.T) {
	play(t, cp.Config{MaxConnections: 500}, func(t *testing.T, w *world) {
		w.Cores(2)
		tr := w.Start(crowd)
		w.Pass(6 * second)
		atLeast(t, 9000, tr.Measure(second))
	})
}

func TestCrowd(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		w.Cores(2)
		tr := w.Start(crowd)
		w.Pass(3 * second)
		r := tr.Measure(6 * second)
		servedWithin(t, 2500*ms, r)
		assert.Greater(t, r.Served, 6*400, "in order of arrival it is about 50 a second")
	})
}

func TestFew(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		w.Cores(2)
		few := crowd
		few.Tenants = 10
		tr := w.Start(few)
		w.Pass(1500 * ms)
		atLeast(t, 11_250, tr.Measure(second)) // nine tenths of what two cores can do
	})
}

func TestRush(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		w.Cores(2)
		rush := crowd
		rush.Callers, rush.Rate, rush.Deadline = 0, 3000, 5*second
		r := w.Start(rush).Measure(10 * second)
		servedWithin(t, 3500*ms, r) // it takes 2.5 s for all who wait to have a turn
		assert.Less(t, r.Median, cpuDial, "the largest tenants keep their connections")
	})
}

func TestFar(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		r := settled(w, load{Tenants: 100, Rate: 200, Dial: 50 * ms}).Measure(8 * second)
		servedWithin(t, 250*ms, r)
		assert.LessOrEqual(t, r.P99, 75*ms)
	})
}

func TestLightTenantsBesideAFlood(t *testing.T) {
	play(t, cp.Config{MaxConnections: 8}, func(t *testing.T, w *world) {
		settled(w, load{Name: "flood", Callers: 100, Statement: 10 * ms})
		r := settled(w, load{Name: "light", Tenants: 6, Every: 300 * ms}).Measure(3 * second)
		servedWithin(t, 3*sim.D, r)
	})
}

func TestFloodsTakeTurns(t *testing.T) {
	play(t, cp.Config{MaxConnections: 4}, func(t *testing.T, w *world) {
		r := settled(w, load{Tenants: 8, Callers: 400, Statement: 2 * ms}).Measure(2 * second)
		servedWithin(t, 50*sim.D, r)
		assert.Greater(t, r.Served, 2800, "of a possible 4,000")
	})
}

func TestReserveLetsNewcomersIn(t *testing.T) {
	for _, statement := range []time.Duration{30 * second, sim.Hang} {
		for floods := 1; floods <= 3; floods++ {
			play(t, cp.Config{MaxConnections: 20, Reserve: 3}, func(t *testing.T, w *world) {
				for i := range floods {
					settled(w, load{Name: fmt.Sprint("flood", i), Callers: 50, Statement: statement})
				}
				r := w.Start(load{Name: "new", Tenants: 1000, Once: true, Callers: 1}).Measure(20 * second)
				servedWithin(t, 3*sim.D, r)
				assert.Equal(t, sim.D, r.Median)
			})
		}
	}
}

func TestReserveLetsNewcomersInWhereLightTenantsHaveTheRest(t *testing.T) {
	play(t, cp.Config{MaxConnections: 20, MaxPerDetails: 5, Reserve: 3}, func(t *testing.T, w *world) {
		settled(w, load{Name: "light", Tenants: 15, Every: 100 * ms})
		settled(w, load{Name: "leaky", Tenants: 2, Callers: 50, Statement: sim.Hang})
		servedWithin(t, 3*sim.D, w.Start(newcomers).Measure(5*second))
	})
}

func TestReserveLeavesFloodsEqual(t *testing.T) {
	for _, statement := range []time.Duration{20 * ms, 3 * ms} {
		play(t, cp.Config{MaxConnections: 20, Reserve: 4}, func(t *testing.T, w *world) {
			early := settled(w, load{Name: "early", Callers: 50, Statement: statement})
			late := settled(w, load{Name: "late", Callers: 50, Statement: statement})
			early.Take()
			sevenSlots := int(7 * second / statement) // of the 16 that they share
			atLeast(t, sevenSlots, late.Measure(second))
			atLeast(t, sevenSlots, early.Take())
		})
	}
}

func TestDarkGroupStaysWithinItsMax(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		well := settled(w, load{Name: "well", Tenants: 4, Every: 100 * ms})
		shard := settled(w, load{Name: "shard", Tenants: 50, Rate: 100, Deadline: second, Share: cp.Share{Group: "shard", Max: 14}})
		shard.Change(func(l *load) { l.Dial, l.Statement, l.Close = sim.Hang, sim.Hang, 15*second })
		well.Take()
		servedWithin(t, 3*sim.D, w.Start(newcomers).Measure(30*second))
		servedWithin(t, 3*sim.D, well.Take())
	})
}

func TestSharesFollowWeights(t *testing.T) {
	for _, limit := range []int{1, 20} {
		play(t, cp.Config{MaxConnections: limit, MaxPerDetails: -1}, func(t *testing.T, w *world) {
			flood := func(name string, weight int) *sim.Traffic {
				return w.Start(load{Name: name, Callers: 50, Statement: time.Duration(limit) * ms, Share: cp.Share{Weight: weight}})
			}
			heavy, light := flood("a", 3), flood("b", 1)
			for range 2 {
				w.Pass(2 * second)
				light.Take()
				served := heavy.Measure(4 * second).Served
				assert.InEpsilon(t, 3, float64(served)/float64(light.Take().Served), 0.1)
				heavy, light = light, heavy
				heavy.Change(func(l *load) { l.Share.Weight = 3 })
				light.Change(func(l *load) { l.Share.Weight = 1 })
			}
		})
	}
}

func TestManyDatabasesAreOneParty(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		settled(w, load{Name: "many", Tenants: 19, Callers: 400, Statement: 20 * ms, Share: cp.Share{Group: "many"}})
		atLeast(t, 400, settled(w, load{Name: "single", Callers: 50, Statement: 20 * ms}).Measure(second)) // of 1,000
	})
}

func TestJobsInAGroupLeaveRoomForRequests(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		jobs := settled(w, load{Name: "acme", Callers: 100, Statement: second, Share: cp.Share{Group: "jobs", Max: 5}})
		servedWithin(t, 3*sim.D, w.Start(load{Name: "acme", Rate: 200, Statement: 5 * ms}).Measure(5*second))
		assert.Equal(t, 5, jobs.Connections())
	})
}

func TestGroupAtItsMaxTurnsAmongItsTenants(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		jobs := w.Start(load{Tenants: 100, Once: true, Callers: 20, Share: cp.Share{Group: "jobs", Max: 5}})
		atLeast(t, 100, jobs.Measure(second))
		assert.Equal(t, 5, w.Pool.Stats().Open)
	})
}
