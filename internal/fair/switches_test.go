package fair_test

// Scenarios of tenants that share a database, between whom a slot moves by a switch.

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/sim"
)

func TestABusySchemaUsesWhatLightOnesLeaveIdle(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		light := settled(w, load{Name: "light", Tenants: 18, Every: 300 * ms, Statement: 290 * ms, Switch: ms})
		light.Change(func(l *load) { l.Statement = ms })                                                              // each has a session by now
		atLeast(t, 1200, settled(w, load{Name: "busy", Callers: 40, Statement: 10 * ms, Switch: ms}).Measure(second)) // 12 slots' worth
		servedWithin(t, sim.D, light.Measure(second))
	})
}

// threeSchemasFallIll is a scenario in which light schemas must still be served once three busy ones, each with a limit, meet trouble.
func threeSchemasFallIll(trouble func(*load)) func(*testing.T, *world) {
	return func(t *testing.T, w *world) {
		light := settled(w, load{Name: "light", Tenants: 30, Every: 300 * ms, Switch: ms})
		settled(w, load{Name: "ill", Tenants: 3, Rate: 300, Switch: ms, Share: cp.Share{Max: 4}}).Change(trouble)
		servedWithin(t, 3*sim.D, light.Measure(5*second))
	}
}

func TestASchemaThatHangsLeavesSessionsToTheRest(t *testing.T) {
	play(t, cap20, threeSchemasFallIll(func(l *load) { l.Statement = sim.Hang }))
	play(t, cap20, threeSchemasFallIll(func(l *load) { l.Switch = sim.Hang }))
}

func TestSchemasOnTwoCoresShareTheirSwitches(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		w.Cores(2)
		schemas := crowd
		schemas.Switch = 5 * cpuStatement
		settled(w, load{Name: "quiet", Tenants: 3, Once: true, Callers: 1, Switch: schemas.Switch}) // which shows what a switch takes
		tr := settled(w, schemas)
		tr.Measure(second) // the dials are over
		r := tr.Measure(second)
		servedWithin(t, 100*(10*schemas.Switch)/2, r) // all take turns, two at a time, with a tenth of a core each
		assert.Greater(t, r.Served, 5500)
	})
}

func TestABusySchemaGetsItsTurnToSwitchWhileSessionsAreIdle(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		w.Cores(2)
		const cpuSwitch = 5 * cpuStatement
		settled(w, load{Name: "quiet", Tenants: 3, Once: true, Callers: 1, Switch: cpuSwitch})
		light := w.Start(load{Name: "light", Tenants: 100, Callers: 60, Statement: cpuStatement, Switch: cpuSwitch})
		busy := settled(w, load{Name: "busy", Callers: 40, Statement: cpuStatement, Switch: cpuSwitch})
		light.Take()
		atLeast(t, 2500, busy.Measure(second)) // 800 if it always goes last
		servedWithin(t, 130*ms, light.Take())  // usually 55 ms, and 150 ms if it may go on to take every session
	})
}

func TestSchemasOnADistantServerSwitchAtOnce(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		r := settled(w, load{Tenants: 1000, Callers: 100, Statement: 5 * ms, Switch: 5 * ms}).Measure(second)
		atLeast(t, 1900, r) // 20 slots serve 2,000
	})
}

func TestALinkThatSlowsIsNotTakenForAShortCPU(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		tr := settled(w, load{Tenants: 1000, Callers: 100, Switch: ms / 4})
		tr.Change(func(l *load) { l.Statement, l.Switch = 20*ms, 20*ms })
		tr.Measure(second)
		atLeast(t, 450, tr.Measure(second)) // 20 slots serve 500
	})
}

func TestASchemaThatBeginsToHangGetsHalf(t *testing.T) {
	for _, cost := range []time.Duration{ms, sim.Free} {
		play(t, halfEach, func(t *testing.T, w *world) {
			settled(w, load{Name: "well", Tenants: 10, Rate: 700, Statement: 10 * ms, Switch: cost})
			settled(w, load{Name: "ill", Rate: 100, Switch: cost}).Change(func(l *load) { l.Statement = sim.Hang })
			w.Pass(5 * second)
			assert.LessOrEqual(t, slots(w, "ill"), 10)
		})
	}
}

func TestFreeSwitchesServeInOrderOfArrival(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		r := settled(w, load{Tenants: 100, Zipf: 1.1, Callers: 200, Statement: 5 * ms, Switch: sim.Free}).Measure(second)
		atLeast(t, 3900, r)                 // 20 slots serve 4,000
		assert.LessOrEqual(t, r.P99, 68*ms) // everybody waits 45 ms in one queue
	})
}

func TestFreeSwitchesLetALightTenantPassAFlood(t *testing.T) {
	play(t, cap20, func(t *testing.T, w *world) {
		settled(w, load{Name: "flood", Callers: 200, Statement: 5 * ms, Switch: sim.Free})
		servedWithin(t, 5*ms, settled(w, load{Name: "light", Rate: 50, Switch: sim.Free}).Measure(second))
	})
}
