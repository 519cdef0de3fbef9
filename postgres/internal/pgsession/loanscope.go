package pgsession

import (
	"context"
	"slices"
	"time"

	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

// The planner may run an IMMUTABLE function ahead of time, so one that reads a setting or the role would keep its first
// tenant's. A session that serves such scopes looks for those functions every probeEvery, in a loan's first write, and
// drops its plans for each loan once it has found one. It drops them too while its last look is older than probeLasts.
const (
	probeEvery = 400 * time.Millisecond
	probeLasts = 900 * time.Millisecond
)

var (
	// All that DISCARD ALL clears, but prepared statements and their plans. The scope itself sets the role.
	clearSteps = []pgwire.Step{
		pgwire.Begin, resetAll, clearing("CLOSE ALL"), clearing("UNLISTEN *"), clearing("DISCARD TEMP"), clearing("DISCARD SEQUENCES"),
		unlockAll,
	}
	unlockAll    = clearing("SELECT pg_catalog.pg_advisory_unlock_all()")
	discardPlans = clearing("DISCARD PLANS")

	// The wire sees a PREPARE, but not one in a routine. If this finds one, it fails, and all is discarded.
	findSQLPrepare = clearing("SELECT " + guard("NOT EXISTS (SELECT FROM pg_catalog.pg_prepared_statements WHERE from_sql)",
		"connectionpool: a statement has been left prepared"))

	findImmutable = pgwire.Step{Kind: pgwire.Probing, SQL: `SELECT FROM pg_catalog.pg_proc p WHERE ` + IsUsersImmutable + ` LIMIT 1`}
)

// IsUsersImmutable is the condition that p, a row of pg_proc, is an IMMUTABLE function of the user's own.
const IsUsersImmutable = `p.oid >= 16384 AND p.provolatile = 'i' AND p.prokind = 'f'
	AND p.prolang NOT IN (SELECT oid FROM pg_catalog.pg_language WHERE lanname IN ('c', 'internal'))
	AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e')`

func clearing(sql string) pgwire.Step { return pgwire.Step{SQL: sql, Kind: pgwire.Clearing} }

// A loanScope is the scoping of WithTransactionScope where there is no pooler.
type loanScope struct {
	callScope
	planner sessionPlanner
	rescue  func(code string) []pgwire.Step

	alwaysDiscards bool // a step of the clearing has been revoked
	mustDiscard    bool // a borrower has left something that only DISCARD ALL clears
	mustProbe      bool // a routine has run since the last probe
	varies         bool // a scope has had a role or settings, which a plan could keep

	probed, probing probe // the last that has run, and the one in the present plan
}

// A probe is a look at what no command tag can tell.
type probe struct {
	at         time.Time
	migrations int // that the session had been told of
}

func (l *loanScope) setUp(ctx context.Context) error {
	l.rescue = l.discardInstead
	if err := l.runHook(ctx); err != nil {
		return err
	}
	l.chooseMaker(ctx)
	_, err := l.s.wire.Run(ctx, slices.Concat(clearSteps, []pgwire.Step{findImmutable, findSQLPrepare, pgwire.Commit})...)
	if code := sqlState(err); code != "" && l.s.isSound() {
		l.noteFailedClearing(code)
		return nil
	}
	return err
}

func (l *loanScope) begin(ctx context.Context) error {
	if err := l.take(ctx); err != nil {
		return err
	}
	wire := l.s.wire
	l.mustDiscard, l.mustProbe = l.mustDiscard || wire.SQLPrepare, l.mustProbe || wire.Routine
	wire.SQLPrepare, wire.Routine = false, false
	if !l.varies && (l.call.role != "" || len(l.call.settings) > 0) {
		l.varies, l.probed = true, probe{}
	}
	l.probing = l.probed

	steps := l.planner.steps[:0]
	if l.alwaysDiscards || l.mustDiscard {
		steps = append(steps, pgwire.DiscardAll, pgwire.Begin)
	} else {
		steps = l.appendProbes(append(steps, clearSteps...), probe{time.Now(), l.s.statements.migrations})
	}
	plan := l.planner.plan(l.call, steps, l.call.appendPairs(l.planner.pairs[:0], l.base))
	plan.Rescue, plan.DropEarlyNotifications, plan.Watch = l.rescue, true, watch
	wire.SetPlan(plan)
	return nil
}

func (l *loanScope) appendProbes(steps []pgwire.Step, now probe) []pgwire.Step {
	found, age := l.s.wire.Found, now.at.Sub(l.probed.at)
	outdated := age > probeLasts || now.migrations != l.probed.migrations
	if l.varies && (found || outdated) {
		steps = append(steps, discardPlans)
	}
	if outdated || age > probeEvery || l.mustProbe {
		l.probing, steps = now, append(steps, findSQLPrepare)
		if l.varies && !found {
			steps = append(steps, findImmutable)
		}
	}
	return steps
}

// discardInstead returns a prelude that needs no rights and no prepared statement.
func (l *loanScope) discardInstead(code string) []pgwire.Step {
	l.noteFailedClearing(code)
	l.probing = l.probed
	setAndCommit := l.planner.steps[len(l.planner.steps)-2:]
	return append([]pgwire.Step{pgwire.DiscardAll, pgwire.Begin}, setAndCommit...)
}

func (l *loanScope) noteFailedClearing(code string) {
	const noPrivilege = "42501"
	l.mustDiscard, l.alwaysDiscards = true, l.alwaysDiscards || code == noPrivilege
}

func (l *loanScope) unlock(ctx context.Context) error {
	if l.alwaysDiscards {
		return l.discard(ctx)
	}
	_, err := l.s.wire.Run(ctx, pgwire.Begin, unlockAll, pgwire.Commit)
	return err
}

func (l *loanScope) end() {
	if !l.s.wire.PreludeIsDue() { // or else the session is still as the borrower before has left it
		l.mustDiscard, l.mustProbe, l.probed = false, false, l.probing
		l.s.fitness.readOnlyMeant = l.meansReadOnly()
		l.s.mayHoldLock = true
	}
	l.callScope.end()
}
