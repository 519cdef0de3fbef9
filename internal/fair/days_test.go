package fair_test

// Whole days, drawn at random, and played on the pool and in plain order of arrival.

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/sim"
)

var (
	dayCount = flag.Int("days", 4, "how many days of each kind are drawn")
	firstDay = flag.Uint64("from", 0, "the seed of the first day")
)

// A day is a pool's settings, and tenants that do nothing wrong.
type day struct {
	cfg     cp.Config
	cores   int // that dials and statements share; 0 for no limit
	healthy []load
	trouble []load // which begins once the healthy have settled in
	length  time.Duration
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// drawDay draws tenants that keep at most the given part of the cap busy.
func drawDay(r *rand.Rand, use float64) day {
	d := day{cfg: cp.Config{MaxConnections: oneOf(r, 4, 10, 20, 40, 200), MaxLifetime: oneOf(r, 0, 0, 5*second)}}
	limit := d.cfg.MaxConnections
	if limit >= 20 {
		d.cfg.Reserve, d.cfg.MaxPerDetails = oneOf(r, 0, limit/8), oneOf(r, 0, 0, limit/2)
	}
	l := load{
		Zipf: oneOf(r, 0, 0.8, 1.1, 1.5), Varied: true, Deadline: 5 * second,
		Dial: oneOf(r, 5*ms, 20*ms, 50*ms, 200*ms), DialSpread: oneOf(r, 0, 0.4),
		Statement: oneOf(r, 2*ms, 10*ms, 40*ms, 500*ms), Switch: oneOf(r, 0, 0, ms, sim.Free),
	}
	// In order of arrival every call may dial, so the dials count as use too.
	rate := use * (0.3 + 0.7*r.Float64()) * float64(limit) / (l.Statement + l.Dial/2).Seconds()
	if limit <= 20 && r.IntN(4) == 0 {
		d.cores = limit / 2
		rate /= 2
	}
	rate = min(rate, 1500)
	d.length = max(4*second, time.Duration(1500/rate*float64(second)))

	parts := oneOf(r, 1, 1, 2, 3)
	for i := range parts {
		l.Name, l.Rate = fmt.Sprint("well", i, "-"), rate/float64(parts)
		l.Tenants = max(1, int(float64(limit)*oneOf(r, 0.5, 1.2, 3))/parts)
		if parts > 1 {
			l.Share = cp.Share{Group: oneOf(r, "", l.Name), Weight: oneOf(r, 1, 1, 3)}
		}
		d.healthy = append(d.healthy, l)
	}
	return d
}

// drawTrouble draws a load that misbehaves, under the limit that the manual gives for its kind.
func drawTrouble(r *rand.Rand, d day) load {
	limit, like := d.cfg.MaxConnections, d.healthy[0]
	l := oneOf(r,
		load{Callers: 2 * limit, Statement: sim.Hang},
		load{Rate: float64(5 * limit), Statement: sim.Hang, Deadline: second},
		load{Callers: 3 * limit, Statement: 30 * ms},
		load{Tenants: 3 * limit, Every: second, Dial: sim.Hang},
		load{Tenants: 10_000, Once: true, Callers: limit, Statement: 30 * ms},
	)
	l.Name, l.Share.Max = "ill", limit/2
	if l.Tenants > 1 {
		l.Share.Group = l.Name
	}
	if l.Dial == 0 {
		l.Dial, l.DialSpread, l.Switch = like.Dial, like.DialSpread, like.Switch
	}
	return l
}

type runner func(*testing.T, uint64, cp.Config, func(*testing.T, *world))

// play returns what happened to each of the healthy loads.
func (d day) play(t *testing.T, seed uint64, run runner) (results []sim.Result) {
	run(t, seed, d.cfg, func(_ *testing.T, w *world) {
		if d.cores > 0 {
			w.Cores(d.cores)
		}
		var healthy []*sim.Traffic
		for _, l := range d.healthy {
			healthy = append(healthy, w.Start(l))
		}
		w.Pass(5 * second)
		for _, tr := range healthy {
			tr.Take()
		}
		for _, l := range d.trouble {
			w.Start(l)
		}
		w.Pass(d.length)
		for _, tr := range healthy {
			results = append(results, tr.Take())
		}
	})
	return results
}

// kept reports whether waits were within twice the baseline's plus three dials, with no more failures.
func (d day) kept(got, baseline []sim.Result) bool {
	for i, g := range got {
		b, slack := baseline[i], 3*d.healthy[i].Dial
		if g.Failed > b.Failed || g.P99OfFirst > 2*b.P99OfFirst+slack || g.P99OfRest > 2*b.P99OfRest+slack {
			return false
		}
	}
	return true
}

// atMostMissed judges the days. A few days are a poor sample, so one more miss is always allowed for.
func atMostMissed(t *testing.T, percent int, judge func(seed uint64, r *rand.Rand) (d day, got, baseline []sim.Result)) {
	missed := 0
	for i := range uint64(*dayCount) {
		seed := *firstDay + i
		if d, got, baseline := judge(seed, rand.New(rand.NewPCG(seed, 1))); !d.kept(got, baseline) {
			missed++
			t.Logf("day %d: cap %d, %d cores, %+v\nbeside %+v\ngot %v\nbaseline %v", seed, d.cfg.MaxConnections, d.cores, d.healthy, d.trouble, got, baseline)
		}
	}
	t.Logf("%d of %d days missed", missed, *dayCount)
	assert.LessOrEqual(t, missed, 1+*dayCount*percent/100)
}

func TestOrdinaryDays(t *testing.T) {
	dials, baselineDials := 0, 0
	atMostMissed(t, 5, func(seed uint64, r *rand.Rand) (d day, got, baseline []sim.Result) {
		d = drawDay(r, 0.5)
		got, baseline = d.play(t, seed, sim.Run), d.play(t, seed, sim.RunInArrivalOrder)
		for i := range got {
			dials, baselineDials = dials+got[i].Dials, baselineDials+baseline[i].Dials
		}
		return d, got, baseline
	})
	t.Logf("%d dials, and %d in order of arrival", dials, baselineDials)
	assert.LessOrEqual(t, dials, baselineDials)
}

// The baseline of a troubled day is the same day with no trouble, in half of the cap.
func TestTroubledDays(t *testing.T) {
	atMostMissed(t, 10, func(seed uint64, r *rand.Rand) (d day, got, baseline []sim.Result) {
		d = drawDay(r, 0.15)
		d.cores = 0 // no pool can keep a flood from using the server's cores
		alone := d
		alone.cfg.MaxConnections /= 2
		d.trouble = []load{drawTrouble(r, d)}
		return d, d.play(t, seed, sim.Run), alone.play(t, seed, sim.RunInArrivalOrder)
	})
}

func TestDaysThatWentWrong(t *testing.T) {
	reserve := cp.Config{MaxConnections: 20, Reserve: 3}
	light := load{Name: "light", Tenants: 30, Rate: 100, Statement: 5 * ms, Varied: true, Deadline: 5 * second}
	for name, d := range map[string]day{
		"24 tenants use 30% of the cap": {cfg: reserve, healthy: []load{{Tenants: 24, Zipf: 1.1, Rate: 600, Statement: 10 * ms, Varied: true}}},
		"a typical Config": {
			cfg:     cp.Config{MaxConnections: 40, MaxPerDetails: 10, Reserve: 4, AcquireTimeout: 5 * second},
			healthy: []load{{Tenants: 50, Zipf: 1.1, Rate: 800, Statement: 10 * ms, Varied: true}},
		},
		"two listeners": {
			cfg: reserve, healthy: []load{light, {Name: "listens", Rate: 20, Deadline: 5 * second}},
			trouble: []load{{Name: "listens", Callers: 2, Statement: sim.Hang}},
		},
		"a second call in each transaction": {
			cfg: reserve, healthy: []load{{Tenants: 14, Rate: 50, Statement: 10 * ms, SecondCall: true, Deadline: 5 * second}},
		},
		"a reserve and a neighbour that hangs": {
			cfg:     cp.Config{MaxConnections: 20, MaxPerDetails: 10, Reserve: 3},
			healthy: []load{{Rate: 300, Statement: 10 * ms, Varied: true, Deadline: second}},
			trouble: []load{{Name: "hung", Callers: 40, Statement: sim.Hang}},
		},
		"uneven dials to a distant server": {
			cfg: cap20, healthy: []load{{Tenants: 1000, Rate: 30, Dial: 200 * ms, DialSpread: 0.4, Deadline: 5 * second}},
		},
		"two tenants with long statements": {
			cfg: cap20, healthy: []load{{Tenants: 2, Rate: 26, Statement: 500 * ms, Deadline: 5 * second}},
		},
		"slow migrations": {
			cfg: reserve, healthy: []load{light},
			trouble: []load{{Name: "migrated", Tenants: 1000, Once: true, Callers: 32, Statement: 3 * second, Share: job}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			d.length = 10 * second
			for i := range d.healthy {
				d.healthy[i].Dial = cmp.Or(d.healthy[i].Dial, sim.D)
			}
			alone := d
			if d.trouble != nil {
				alone.trouble, alone.cfg.MaxConnections = nil, d.cfg.MaxConnections/2
			}
			got, baseline := d.play(t, 0, sim.Run), alone.play(t, 0, sim.RunInArrivalOrder)
			assert.True(t, d.kept(got, baseline), "got %v, and %v in order of arrival", got, baseline)
		})
	}
}
