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

var targets = []target{
	{remote(oneCaller), thisPool, sqlDB, throughput, 0.9},
	{remote(manyCallers), thisPool, sqlDB, throughput, 0.9},
	{remote(manyCallers), thisPool, sqlDB, p99, 0.5},
	{remote(besideAFlood), nativePool, preparedBatch, p99, 0.33},
	{besideAFlood, nativePool, preparedBatch, p99, 0.33},
	{remote(joins), nativePool, preparedBatch, throughput, 1},
	{remote(fewSchemas), nativePool, preparedBatch, throughput, 0.85},
	{remote(manyTexts), nativePool, preparedBatch, throughput, 0.5},
	{remote(rowSecurity), nativePool, preparedBatch, throughput, 0.86},
	{pooled(manySchemas), nativePool, batchingPgx, throughput, 0.75},
	{pooled(rowSecurity), nativePool, batchingPgx, throughput, 0.75},
	{handles, poolDBFunc, poolDB, throughput, 0.95},
	{ordinaryDay, thisPool, arrivalOrder, p99, 1.5},
	{unevenDials, thisPool, arrivalOrder, p99, 1.5},
	{unevenDials, thisPool, "", late, 0},
	{longStatements, thisPool, arrivalOrder, p99, 1.5},
	{longStatements, thisPool, "", late, 0},
	{burst, thisPool, "", recovery, 2},
	{slowReaders, thisPool, sqlDB, throughput, 5},
	{slowReaders, nativePool, pgxPool, throughput, 5},
	{nestedQueries, thisPool, "", late, 0},
	{manyCallers, nativePool, pgxPool, throughput, 0.85},
	{manyCallers, nativePool, pgxPool, allocs, 1},
	{fewDatabases, thisPool, perTenant, throughput, 0.9},
	{manyDatabases, thisPool, arrivalOrder, throughput, 9.5},
	{manyDatabases, thisPool, arrivalOrder, longest, 1},
	{manyDatabases, unpreparedPool, bouncer, throughput, 5},
	{manyDatabases, unpreparedPool, splitBouncer, throughput, 5},
	{fixedRate, thisPool, "", late, 0},
	{fixedRate, unpreparedPool, bouncer, p99, 0.5},
	{fromCold, thisPool, perTenant, throughput, 1},
	{distant, thisPool, arrivalOrder, p99, 1.5},
	{fourProcesses, fleetOfPools, fixedCaps, throughput, 1.5},
	{mariaDatabases(100), switchingPool, byUse, throughput, 0.85},
	{mariaDatabases(500), switchingPool, byUse, throughput, 0.7},
	{remote(mariaDatabases(100)), switchingPool, byUse, throughput, 1.1},
	{remote(mariaDatabases(500)), switchingPool, byUse, throughput, 1.4},
	{onMariaDB(1), thisPool, sqlDB, throughput, 1.7},
	{onMariaDB(8), thisPool, sqlDB, throughput, 1.7},
	{overhead("Acquire", 64), thisManager, puddlePool, throughput, 1},
	{overhead("Acquire", 64), thisManager, "", allocs, 0},
	{overhead("Exec", 64), thisPool, sqlDB, throughput, 1},
	{overhead("Exec", 64), sharingPool, thisPool, allocs, 1},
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
		fmt.Fprintf(out, "| %s | %s | %s | %.2f | %s | %s |\n", workload, what, peer, ratio, goal, verdict)
	}
	for _, t := range targets {
		ours := entry{t.workload, t.ours}
		if t.peer == "" && len(r[ours]) > 0 {
			row(t.workload, t.figure.name, "", r.median(ours, t.figure), t.bound, false)
		} else if ratio, ok := r.ratio(ours, entry{t.workload, t.peer}, t.figure); ok {
			row(t.workload, t.ours+": "+t.figure.name, t.peer, ratio, t.bound, t.figure.name == throughput.name)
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
