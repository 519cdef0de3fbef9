package connectionpool

import (
	"time"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/readahead"
)

const (
	// While a caller waits, the manager nudges each open result this often: it checks whether the reader has moved on.
	// A result whose reader has not is read ahead at its second nudge.
	nudgeEvery = time.Millisecond
	// A result is watched for being forgotten once its loan is this old, even if nobody waits.
	watchAfter = time.Second
	// The manager asks this often whether watched results have been forgotten.
	sweepEvery = 500 * time.Millisecond
)

// openResults is the manager's part in reading ahead. It says when somebody waits, and package readahead does the rest.
//
// Finding the results takes a look at every slot. That is done by the clock and not for each request, and only
// while there are both a caller who waits and an open result.
type openResults struct {
	manager *manager
	budget  *readahead.Budget

	wanting int  // tenants whose callers wait for a loan to end
	refused bool // a caller has been refused without a wait, as under Config.FailFast
	nudging bool // the alarm nudge is set, or the next result that opens will set it

	nudge, sweep alarm.Alarm
}

func (r *openResults) init(m *manager, budget *readahead.Budget) {
	r.manager, r.budget = m, budget
	r.nudge.Ring, r.sweep.Ring = r.nudgeAll, r.sweepForgotten
}

// review notes whether the callers of t wait for a loan to end, and not only for a dial, a pause or a server that is down.
func (r *openResults) review(t *tenant) {
	wants := t.pending() > t.expected()+t.awaited && !t.paused &&
		(t.failures.last.err == nil || t.failures.last.cause == serverFull || t.account.In(fair.InUse) > 0)
	if wants && !t.wantsLoan {
		r.wanting++
	} else if !wants && t.wantsLoan {
		r.wanting--
	}
	t.wantsLoan = wants
}

// wanted reports whether anybody waits for a loan to end: a caller, or a call such as Pause or Drain.
func (r *openResults) wanted() bool {
	return r.wanting > 0 || r.refused || r.manager.watches.all.Len() > 0
}

// nudgeIfWanted follows every request.
func (r *openResults) nudgeIfWanted() {
	if !r.nudging && r.wanted() {
		r.resultOpened()
	}
}

// resultOpened has the results nudged soon.
func (r *openResults) resultOpened() {
	r.nudging = true
	r.manager.clock.Set(&r.nudge, r.manager.now()+nudgeEvery)
}

func (r *openResults) nudgeAll() {
	r.nudging = r.wanted()
	if !r.nudging {
		return
	}
	r.budget.WakeForNextResult() // before the slots are searched, so that no result is missed
	again := false
	for s := range r.manager.slots.All {
		if result := s.openResult(); result != nil && result.Nudge() {
			again = true
		}
	}
	if again {
		r.resultOpened()
	} else if r.refused {
		r.refused, r.nudging = false, false
	}
	r.sweepIfWatching()
}

// openResult returns the result that is all of the loan of s, or nil.
func (s *slot) openResult() *readahead.Result {
	if s.state() != fair.InUse || s.sqlConn == nil {
		return nil
	}
	return s.sqlConn.OpenResult()
}

// watchOldResult watches the result of s if its loan is old. The result may not be open yet, so it looks
// again each time that the loan's age has doubled.
func (s *slot) watchOldResult() {
	m := s.tenant.manager
	age := m.now() - s.since
	if result := s.openResult(); result != nil && age >= watchAfter {
		result.Watch()
		m.results.sweepIfWatching()
	} else if s.sqlConn != nil {
		s.checkBy(s.since + max(watchAfter, 2*age))
	}
}

func (r *openResults) sweepIfWatching() {
	if r.budget.Watching() {
		r.manager.clock.Set(&r.sweep, r.manager.now()+sweepEvery)
	}
}

// sweepForgotten warns of the results that have been forgotten, and takes back the connections that they still have.
func (r *openResults) sweepForgotten() {
	r.sweepIfWatching() // first, since a result stops being watched only after it has been listed
	forgotten := r.budget.TakeForgotten()
	for _, stack := range forgotten.Stacks {
		r.manager.emit(event{kind: eventForgotten, caller: caller{stack: stack}})
	}
	for _, holder := range forgotten.Holders {
		r.manager.workers.Go(holder.Abandon)
	}
}
