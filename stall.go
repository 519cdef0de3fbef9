package connectionpool

import (
	"cmp"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/fair"
)

const (
	// stalledAfter is how long callers wait, while no loan ends, before the pool says who holds it.
	stalledAfter = 5 * time.Second
	// A report takes a look at every slot, so one serves all callers who fail within reportLasts.
	reportLasts = 100 * time.Millisecond
	// linesShown is how many of the holders' lines a report names.
	linesShown = 5
)

// A stall measures how long callers have waited without a loan beginning or ending: in the pool, or for one tenant.
// It outlasts the callers themselves, so that it also notices an outage in which each gives up after a second.
type stall struct {
	progressAt alarm.Instant // when a loan last began or ended
	waiting    bool          // a caller has waited since
	since      alarm.Instant // from when on

	report     *holdersReport // the latest, or nil
	reportedAt alarm.Instant
}

func (s *stall) noteProgress(now alarm.Instant) { s.progressAt, s.waiting, s.report = now, false, nil }

// noteWait takes the time at which a caller began to wait, and returns when the stall begins to count.
func (s *stall) noteWait(since alarm.Instant) alarm.Instant {
	if !s.waiting {
		s.waiting, s.since = true, max(since, s.progressAt)
	}
	return s.since + stalledAfter
}

// noteProgress follows the start and the end of each loan of t.
func (t *tenant) noteProgress() {
	now := t.manager.now()
	t.stall.noteProgress(now)
	t.manager.stall.noteProgress(now)
}

// watchForStall warns if w, the first caller of t, waits for loans that do not end.
func (t *tenant) watchForStall(w *waiter) {
	m := t.manager
	poolAt, ownAt := m.stall.noteWait(w.since), t.stall.noteWait(w.since)
	for _, at := range [...]alarm.Instant{poolAt, ownAt} {
		if at > m.now() {
			t.reviewBy(at)
		}
	}
	if min(poolAt, ownAt) > m.now() || !m.mayWarn(messages[eventStall]) {
		return
	}
	t.tellPolicy()
	if report := t.stallReport(t.whyWaiting().reason); report != nil {
		m.warn(event{kind: eventStall, tenant: t.name, holders: report})
		if m.results.budget.Watching() {
			// Forgotten rows are found by the garbage collector, which may not run for minutes in a process that only waits.
			m.workers.Go(runtime.GC)
		}
	}
}

// stallReport returns who holds the connections that the callers of t wait for, or nil if that is no stall.
func (t *tenant) stallReport(reason fair.Reason) *holdersReport {
	m := t.manager
	isOver := func(s *stall) bool { return !s.waiting || m.now() < s.since+stalledAfter }
	switch {
	case reason != fair.AllInUse && reason != fair.AtTenantLimit && reason != fair.AtShareMax && reason != fair.InReserve:
	case !isOver(&m.stall) && m.counts.In(fair.InUse) > 0:
		return m.stall.reportOn(m.slots.All, m.now())
	case !isOver(&t.stall) && t.account.In(fair.InUse) > 0 && reason != fair.AllInUse: // other tenants are served, but t is at a limit
		return t.stall.reportOn(t.slots.All, m.now())
	}
	return nil
}

func (s *stall) reportOn(slots func(func(*slot) bool), now alarm.Instant) *holdersReport {
	if s.report != nil && now < s.reportedAt+reportLasts {
		return s.report
	}
	s.report, s.reportedAt = &holdersReport{waited: now - s.since, loans: make(map[holderLine]int)}, now
	for slot := range slots {
		if slot.state() == fair.InUse {
			s.report.loans[holderLine{slot.caller.stack.CallSite, slot.activity()}]++
		}
	}
	return s.report
}

// An activity is what a borrower is doing, in the words of a report.
type activity string

const (
	unknownActivity activity = ""
	running         activity = " running a statement"
	runningNothing  activity = " running no statement"
	listening       activity = " listening"
)

func (s *slot) activity() activity {
	switch {
	case s.sqlConn == nil:
		return unknownActivity
	case s.tenant.listens():
		return listening
	case s.sqlConn.Running():
		return running
	}
	return runningNothing
}

// A holdersReport counts loans by the line that has taken them. It names no tenant, and never changes.
type holdersReport struct {
	waited time.Duration
	loans  map[holderLine]int
}

type holderLine struct {
	callSite string
	activity activity
}

func (r *holdersReport) String() string {
	lines := slices.SortedFunc(maps.Keys(r.loans), func(a, b holderLine) int {
		return cmp.Or(r.loans[b]-r.loans[a], cmp.Compare(a.callSite, b.callSite), cmp.Compare(a.activity, b.activity))
	})
	var parts []string
	for _, line := range lines[:min(len(lines), linesShown)] {
		parts = append(parts, fmt.Sprintf("%d%s at %s", r.loans[line], line.activity, cmp.Or(line.callSite, "an unknown line")))
	}
	if len(lines) > linesShown {
		parts = append(parts, fmt.Sprintf("and more at %d other lines", len(lines)-linesShown))
	}
	text := fmt.Sprintf("no connection has come back for %v, and the holders are %s", r.waited.Round(time.Second), strings.Join(parts, ", "))
	if slices.ContainsFunc(lines, func(line holderLine) bool { return line.activity == runningNothing }) {
		text += "; a holder that runs no statement has leaked its rows, transaction or Conn, or is waiting for a second connection"
	}
	return text
}
