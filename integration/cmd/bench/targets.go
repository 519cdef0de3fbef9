package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// A figure is one of the things that a sample holds.
type figure struct {
	name string
	of   func(sample) float64
}

var (
	throughput = figure{"throughput", func(s sample) float64 { return s.rate }}
	p50        = figure{"p50", func(s sample) float64 { return s.p50 }}
	p99        = figure{"p99", func(s sample) float64 { return s.p99 }}
	longest    = figure{"longest wait", func(s sample) float64 { return s.longest }}
	late       = figure{"late requests", func(s sample) float64 { return s.late }}
	recovery   = figure{"recovery, in seconds", func(s sample) float64 { return s.recovery }}
	dials      = figure{"dials", func(s sample) float64 { return s.dials }}
	peak       = figure{"peak", func(s sample) float64 { return s.peak }}
	allocs     = figure{"allocations", func(s sample) float64 { return s.allocs }}
)

// A target bounds the ratio of our figure to a peer's in the same run: from
// below for throughput, and from above for the rest. With no peer it bounds
// the figure itself.
type target struct {
	workload, ours, peer string
	figure               figure
	bound                float64
}

// none is the bound of a ratio that is only reported.
const none = -1

var targets = []target{
	{ordinaryDay, thisPool, arrivalOrder, p99, 1.5},
	{burst, thisPool, "", recovery, 2},
	{solo("QueryRow", 1), thisPool, sqlDB, throughput, 0.95},
	{solo("Exec", 1), thisPool, sqlDB, throughput, 0.95},
	{solo("QueryRow", 64), thisPool, sqlDB, throughput, 0.85},
	{solo("QueryRow", 64), thisPool, sqlDB, p99, 1},
	{solo("Exec", 64), thisPool, sqlDB, throughput, 0.85},
	{solo("Exec", 64), thisPool, sqlDB, p99, 1},
	{solo("QueryRow", 1), nativePool, pgxPool, throughput, 0.95},
	{solo("QueryRow", 1), nativePool, pgxPool, allocs, 1},
	{solo("QueryRow", 64), nativePool, pgxPool, throughput, 0.95},
	{solo("QueryRow", 64), nativePool, pgxPool, allocs, 1},
	{fewDatabases, thisPool, perTenant, throughput, 0.9},
	{fewDatabases, unpreparedPool, bouncer, throughput, 5},
	{fewDatabases, unpreparedPool, splitBouncer, throughput, 5},
	{manyDatabases, thisPool, arrivalOrder, throughput, 9.5},
	{manyDatabases, thisPool, arrivalOrder, longest, 1},
	{manyDatabases, unpreparedPool, bouncer, throughput, 5},
	{manyDatabases, unpreparedPool, bouncer, longest, 1},
	{manyDatabases, unpreparedPool, splitBouncer, throughput, 5},
	{manyDatabases, unpreparedPool, splitBouncer, longest, 1},
	{fixedRate, thisPool, "", late, 0},
	{fixedRate, unpreparedPool, bouncer, p99, 0.5},
	{fixedRate, unpreparedPool, splitBouncer, p99, 0.5},
	{fromCold, thisPool, perTenant, throughput, 1},
	{distant, thisPool, arrivalOrder, p99, 1.5},
	{schemas(100), thisPool, setThenQuery, throughput, 1.3},
	{schemas(100), thisPool, setThenQuery, p99, 1},
	{schemas(100), thisPool, redialingPool, throughput, 20},
	{schemas(100), nativePool, batchingPgx, throughput, none},
	{schemas(1000), thisPool, setThenQuery, throughput, 1.1},
	{schemas(1000), thisPool, setThenQuery, p99, 1},
	{schemas(1000), thisPool, redialingPool, throughput, 20},
	{schemas(1000), nativePool, batchingPgx, throughput, none},
	{rowSecurity, thisPool, setInTx, throughput, 1.2},
	{rowSecurity, nativePool, batchingPgx, throughput, none},
	{fourReplicas, fleetOfPools, fixedCaps, throughput, 1.5},
	{fourReplicas, fleetOfPools, bouncer, throughput, none},
	{onMariaDB(1), thisPool, sqlDB, throughput, 1.7},
	{onMariaDB(8), thisPool, sqlDB, throughput, 1.7},
	{overhead("Acquire", 64), thisManager, puddlePool, throughput, 1},
	{overhead("Acquire", 64), thisManager, "", allocs, 0},
	{overhead("Exec", 64), thisPool, sqlDB, throughput, 1},
	{overhead("Exec", 64), sharingPool, thisPool, allocs, 1},
	{overhead("Acquire", 1), thisManager, puddlePool, throughput, none},
	{overhead("Exec", 1), thisPool, sqlDB, throughput, none},
}

type entry struct{ workload, contender string }

// results holds a sample for each run.
type results map[entry][]sample

func (r results) median(e entry, f figure) float64 {
	values := make([]float64, len(r[e]))
	for i, s := range r[e] {
		values[i] = f.of(s)
	}
	return median(values)
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[len(values)/2] + values[(len(values)-1)/2]) / 2
}

// ratio is the median, over the runs, of a's figure to b's.
func (r results) ratio(a, b entry, f figure) (_ float64, measured bool) {
	ratios := make([]float64, min(len(r[a]), len(r[b])))
	for i := range ratios {
		ratios[i] = f.of(r[a][i]) / f.of(r[b][i])
	}
	if len(ratios) == 0 {
		return 0, false
	}
	return median(ratios), true
}

func (r results) targets() string {
	out := new(strings.Builder)
	out.WriteString("### Targets\n\n| Workload | Figure | Against | Ratio | Target | Met |\n|---|---|---|--:|--:|---|\n")
	row := func(workload, what, peer string, ratio, bound float64, atLeast bool) {
		ratio = math.Round(ratio*100) / 100
		goal, met := fmt.Sprint("≤ ", bound), ratio <= bound
		if atLeast {
			goal, met = fmt.Sprint("≥ ", bound), ratio >= bound
		}
		verdict := map[bool]string{true: "yes", false: "**no**"}[met]
		if bound == none {
			goal, verdict = "", ""
		}
		fmt.Fprintf(out, "| %s | %s | %s | %.2f | %s | %s |\n", workload, what, peer, ratio, goal, verdict)
	}
	for _, t := range targets {
		ours := entry{t.workload, t.ours}
		if t.peer == "" && len(r[ours]) > 0 {
			row(t.workload, t.figure.name, "", r.median(ours, t.figure), t.bound, false)
		} else if ratio, ok := r.ratio(ours, entry{t.workload, t.peer}, t.figure); ok {
			row(t.workload, t.figure.name, t.peer, ratio, t.bound, t.figure.name == throughput.name)
		}
	}
	var smallest scaleSize // of those that take turns, or of those that do not
	for _, size := range scaleSizes {
		if size.callers == scaleSizes[0].callers {
			smallest = size
		} else if ratio, ok := r.ratio(entry{smallest.name(), thisManager}, entry{size.name(), thisManager}, throughput); ok {
			row(size.name(), "cost of a request", smallest.name(), ratio, 4, false)
		}
	}
	return out.String()
}
