package main

import (
	"fmt"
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
	dials      = figure{"dials", func(s sample) float64 { return s.dials }}
	peak       = figure{"peak", func(s sample) float64 { return s.peak }}
	allocs     = figure{"allocations", func(s sample) float64 { return s.allocs }}
)

// A target bounds the ratio of our figure to a peer's in the same run: from
// below for throughput, and from above for the rest. A bound of 0 only reports.
type target struct {
	workload, ours, peer string
	figure               figure
	bound                float64
}

var targets = []target{
	{"solo QueryRow ×1", thisPool, sqlDB, throughput, 0.95},
	{"solo Exec ×1", thisPool, sqlDB, throughput, 0.95},
	{"solo QueryRow ×64", thisPool, sqlDB, throughput, 0.95},
	{"solo QueryRow ×64", thisPool, sqlDB, p99, 1},
	{"solo Exec ×64", thisPool, sqlDB, throughput, 0.95},
	{"solo Exec ×64", thisPool, sqlDB, p99, 1},
	{"few", thisPool, perTenant, throughput, 0.95},
	{"few", unpreparedPool, bouncer, throughput, 5},
	{"few", unpreparedPool, splitBouncer, throughput, 5},
	{"crowd", thisPool, arrivalOrder, throughput, 6},
	{"crowd", thisPool, arrivalOrder, longest, 1},
	{"crowd", unpreparedPool, bouncer, throughput, 2.5},
	{"crowd", unpreparedPool, bouncer, longest, 1},
	{"crowd", unpreparedPool, splitBouncer, throughput, 2.5},
	{"crowd", unpreparedPool, splitBouncer, longest, 1},
	{"rush", unpreparedPool, bouncer, p99, 0.5},
	{"rush", unpreparedPool, splitBouncer, p99, 0.5},
	{"far", thisPool, arrivalOrder, p99, 1.5},
	{"MariaDB ×1", thisPool, sqlDB, throughput, 1.7},
	{"MariaDB ×8", thisPool, sqlDB, throughput, 1.7},
	{"overhead acquire ×64", thisManager, puddlePool, throughput, 1},
	{"overhead Exec ×64", thisPool, sqlDB, throughput, 1},
	{"overhead acquire ×1", thisManager, puddlePool, throughput, 0},
	{"overhead Exec ×1", thisPool, sqlDB, throughput, 0},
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

func (r results) writeTargets(out *strings.Builder) {
	out.WriteString("| Workload | Figure | Against | Ratio | Target | Met |\n|---|---|---|--:|--:|---|\n")
	row := func(workload, what, peer string, ratio, bound float64, atLeast bool) {
		goal, met := fmt.Sprint("≤ ", bound), ratio <= bound
		if atLeast {
			goal, met = fmt.Sprint("≥ ", bound), ratio >= bound
		}
		verdict := map[bool]string{true: "yes", false: "**no**"}[met]
		if bound == 0 {
			goal, verdict = "", ""
		}
		fmt.Fprintf(out, "| %s | %s | %s | %.2f | %s | %s |\n", workload, what, peer, ratio, goal, verdict)
	}
	for _, t := range targets {
		if ratio, ok := r.ratio(entry{t.workload, t.ours}, entry{t.workload, t.peer}, t.figure); ok {
			row(t.workload, t.figure.name, t.peer, ratio, t.bound, t.figure.name == throughput.name)
		}
	}
	var smallest scaleSize // of those that take turns, or of those that do not
	for _, size := range scaleSizes {
		if size.callers == scaleSizes[0].callers {
			smallest = size
		} else if ratio, ok := r.ratio(entry{smallest.name(), thisManager}, entry{size.name(), thisManager}, throughput); ok {
			row(size.name(), "cost of a request", strings.TrimPrefix(smallest.name(), "scale "), ratio, 2, false)
		}
	}
}
