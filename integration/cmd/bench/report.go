package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

func (r results) report(workloads []workload) string {
	var out strings.Builder
	out.WriteString("### Against a server\n\n" +
		"| Workload | Contender | Requests/s | p50 | p99 | Longest | Late | Recovery | Dials/1000 | Peak open |\n|---|---|--:|--:|--:|--:|--:|--:|--:|--:|\n")
	r.writeRows(&out, workloads, false, func(w workload, m func(figure) float64) []string {
		return []string{
			duration(m(p50)), duration(m(p99)), duration(m(longest)), only(w.load.rate > 0, "%.0f", m(late)),
			only(w.load.burst > 0, recoveryText(m(recovery)), m(recovery)), only(m(peak) > 0, "%.1f", m(dials)), only(m(peak) > 0, "%.0f", m(peak)),
		}
	})

	out.WriteString("\n### With a no-op driver\n\n" +
		"| Workload | Contender | Requests/s | Each | Allocations | Dials/1000 |\n|---|---|--:|--:|--:|--:|\n")
	r.writeRows(&out, workloads, true, func(_ workload, m func(figure) float64) []string {
		return []string{duration(1 / m(throughput)), fmt.Sprintf("%.1f", m(allocs)), fmt.Sprintf("%.1f", m(dials))}
	})
	return out.String()
}

func (r results) writeRows(out *strings.Builder, workloads []workload, untimed bool, cells func(workload, func(figure) float64) []string) {
	for _, w := range workloads {
		label := w.name
		for _, c := range w.contenders {
			if e := (entry{w.name, c.name}); w.load.untimed == untimed && len(r[e]) > 0 {
				m := func(f figure) float64 { return r.median(e, f) }
				fmt.Fprintf(out, "| %s | %s | %.0f | %s |\n", label, c.name, m(throughput), strings.Join(cells(w, m), " | "))
				label = ""
			}
		}
	}
}

func only(applies bool, format string, value float64) string {
	if !applies {
		return ""
	}
	return fmt.Sprintf(format, value)
}

func recoveryText(seconds float64) string {
	if seconds >= afterBurst.Seconds() {
		return "none in %.0f s"
	}
	return "%.2f s"
}

func duration(seconds float64) string {
	for _, unit := range []string{"s", "ms", "µs"} {
		if seconds >= 0.9995 {
			return fmt.Sprintf("%.3g %s", seconds, unit)
		}
		seconds *= 1000
	}
	return fmt.Sprintf("%.0f ns", seconds)
}

// compared lists the rows of the manual's table.
var compared = []struct{ workload, ours, peer string }{
	{remote(oneCaller), thisPool, sqlDB},
	{remote(manyCallers), thisPool, sqlDB},
	{remote(manyCallers), nativePool, pgxPool},
	{remote(fewDatabases), thisPool, perTenant},
	{remote(manyDatabases), thisPool, perTenant},
	{remote(manyDatabases), thisPool, arrivalOrder},
	{remote(fewSchemas), nativePool, preparedBatch},
	{remote(joins), nativePool, preparedBatch},
	{remote(manyTexts), nativePool, preparedBatch},
	{remote(manySchemas), nativePool, preparedBatch},
	{remote(manySchemas), nativePool, setLocal},
	{remote(manySchemas), sessionPool, preparedBatch},
	{remote(rowSecurity), nativePool, preparedBatch},
	{remote(rowSecurity), nativePool, setLocal},
	{remote(rowSecurity), sessionPool, preparedBatch},
	{remote(besideAFlood), nativePool, preparedBatch},
	{oneCaller, thisPool, sqlDB},
	{manyCallers, thisPool, sqlDB},
	{manyCallers, nativePool, pgxPool},
	{slowReaders, thisPool, sqlDB},
	{slowReaders, nativePool, pgxPool},
	{handles, poolDBFunc, poolDB},
	{rowSecurity, nativePool, preparedBatch},
	{pooled(rowSecurity), nativePool, batchingPgx},
	{ordinaryDay, thisPool, arrivalOrder},
	{unevenDials, thisPool, arrivalOrder},
	{longStatements, thisPool, arrivalOrder},
	{manyDatabases, unpreparedPool, splitBouncer},
	{fromCold, thisPool, perTenant},
	{fourProcesses, fleetOfPools, bouncer},
	{remote(mariaDatabases(100)), switchingPool, byUse},
	{remote(mariaDatabases(500)), switchingPool, byUse},
	{remote(mariaDatabases(500)), thisPool, byUse},
	{mariaDatabases(500), switchingPool, byUse},
	{onMariaDB(8), thisPool, sqlDB},
}

func inManual(workload, contender string) bool {
	for _, c := range compared {
		if c.workload == workload && (c.ours == contender || c.peer == contender) {
			return true
		}
	}
	return false
}

// summary returns the manual's table.
func (r results) summary() string {
	var out strings.Builder
	out.WriteString("| Workload | Through | Calls/s | p99 | Peer | Calls/s ÷ peer's | p99 ÷ peer's |\n|---|---|--:|--:|---|--:|--:|\n")
	for _, c := range compared {
		ours, peer := entry{c.workload, c.ours}, entry{c.workload, c.peer}
		rate, _ := r.ratio(ours, peer, throughput)
		wait, _ := r.ratio(ours, peer, p99)
		fmt.Fprintf(&out, "| %s | %s | %.0f | %s | %s | %.2f | %.2f |\n", c.workload, strings.TrimPrefix(c.ours, thisPool+", "),
			r.median(ours, throughput), duration(r.median(ours, p99)), c.peer, rate, wait)
	}
	return out.String()
}

// rewriteDocs puts report between the markers in performance.md.
func rewriteDocs(dir, report string) error {
	const begin, end = "<!-- bench -->\n", "<!-- /bench -->\n"
	path := filepath.Join(dir, "performance.md")
	page, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	before, rest, _ := strings.Cut(string(page), begin)
	_, after, found := strings.Cut(rest, end)
	if !found {
		return fmt.Errorf("%s lacks the markers %q and %q", path, begin, end)
	}
	return os.WriteFile(path, []byte(before+begin+report+end+after), 0o644)
}
