package pgsession

import (
	"context"
	"crypto/rand"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

// A scoping is one way to keep a session's statements in their scope. There are four:
//
//   - noScope adds nothing.
//   - ownScope is WithScope. A session is one tenant's until it is switched to another.
//   - loanScope is WithTransactionScope on the server itself. Each loan clears the session and sets its scope.
//   - txScope is WithTransactionScope behind a pooler. Each transaction does that.
type scoping interface {
	// setUp follows the dial.
	setUp(ctx context.Context) error
	// begin gives the wire the plan for a loan. It is called only outside a transaction.
	begin(ctx context.Context) error
	// end follows a loan that has begun, while the wire still has its plan.
	end()
	// discard makes the session as good as new, between loans.
	discard(ctx context.Context) error
	// unlock frees the advisory locks that a loan has left, between loans.
	unlock(ctx context.Context) error
	// restore follows a clearing between loans.
	restore(ctx context.Context) error
	// afterHook follows a run of the hook for one tenant. sent is what that has sent to the server.
	afterHook(ctx context.Context, sent []byte) error

	// scope returns the one that statements now run in.
	scope() *Scope
	// chooseStatements says which of the session's prepared statements the borrower's next may be one of.
	chooseStatements()
	// meansReadOnly reports whether the present loan's scope makes the session read-only.
	meansReadOnly() bool
	// advise adds what to do about an error that plain pgx would not have given.
	advise(err error) error
	mayExpose() error
	// copy calls send, which sends a COPY.
	copy(ctx context.Context, send func() error) error
	// switchTo makes the session that of another tenant.
	switchTo(ctx context.Context, database string, to backend.Location) error
}

func (s *Session) chooseScoping(p backend.Location, config *pgx.ConnConfig) scoping {
	switch {
	case p.Scope == PerCall && s.pooled:
		return &txScope{callScope: s.newCallScope(p), startup: config.RuntimeParams}
	case p.Scope == PerCall:
		return &loanScope{callScope: s.newCallScope(p)}
	case hasScope(p):
		return &ownScope{noScope: noScope{s}, own: decodeScope(p.Scope), migration: p.Purpose != backend.Query}
	}
	return noScope{s}
}

// noScope is also what the other scopings do unless they say otherwise.
type noScope struct{ s *Session }

func (n noScope) setUp(ctx context.Context) error                        { return n.s.runHookAndCheck(ctx) }
func (noScope) begin(context.Context) error                              { return nil }
func (noScope) chooseStatements()                                        {}
func (noScope) meansReadOnly() bool                                      { return false }
func (noScope) unlock(context.Context) error                             { return nil }
func (noScope) end()                                                     {}
func (noScope) restore(context.Context) error                            { return nil }
func (noScope) afterHook(context.Context, []byte) error                  { return nil }
func (noScope) scope() *Scope                                            { return new(Scope) }
func (noScope) advise(err error) error                                   { return err }
func (noScope) mayExpose() error                                         { return nil }
func (noScope) copy(_ context.Context, send func() error) error          { return send() }
func (noScope) switchTo(context.Context, string, backend.Location) error { return nil }

func (n noScope) discard(ctx context.Context) error { return n.s.discardWithHook(ctx) }

// discardWithHook discards all that is in the session, the hook's work too, and runs then. The hook must follow.
func (s *Session) discardWithHook(ctx context.Context, then ...pgwire.Step) error {
	s.hook.ran, s.hook.due, s.fitness.readOnlyMeant = false, true, false
	s.dropStatements()
	clear(s.statements.unprepared)
	_, err := s.wire.Run(ctx, append([]pgwire.Step{pgwire.DiscardAll}, then...)...)
	s.dropNotifications()
	return err
}

// A sessionPlanner makes the plans of loans whose scope is set for the session, in the loan's first write.
//
// A pooler that has gone unnoticed could send a later request to another session. So each
// loan also sets a token that no other has, and later requests check it.
type sessionPlanner struct {
	scope  *Scope
	prefix string
	count  int
	token  [1]string
	repair func() []pgwire.Step
	// The last plan's, whose memory the next one takes over.
	steps []pgwire.Step
	pairs []string
}

const tokenSetting = "connectionpool.loan"

var (
	resetAll = pgwire.Step{SQL: "RESET ALL", Kind: pgwire.Clearing}
	checkSQL = "SELECT " + guard("pg_catalog.current_setting('"+tokenSetting+"', true) = $1", otherSession)
)

// repairSQL sets $1 to $2 if it has its default.
const repairSQL = `SELECT pg_catalog.set_config($1,
	COALESCE(NULLIF(pg_catalog.current_setting($1, true), pg_catalog.set_config($1, NULL, false)), $2), false)`

// plan returns a plan whose prelude runs steps, and then sets pairs and the token. They are p's own
// slices, emptied and filled anew. A RESET leads back to scope, as it would on a connection of its own.
func (p *sessionPlanner) plan(scope *Scope, steps []pgwire.Step, pairs []string) pgwire.Plan {
	if p.prefix == "" {
		p.prefix, p.repair = rand.Text()[:12], p.repairSteps
	}
	p.count++
	p.scope, p.token[0] = scope, p.prefix+strconv.Itoa(p.count)
	set := setStep(append(pairs, tokenSetting, p.token[0]), scope.firstSchema, false)
	steps = append(steps, set, pgwire.Commit)
	p.steps, p.pairs = steps, set.Args
	return pgwire.Plan{Prelude: p.steps, Check: pgwire.Step{SQL: checkSQL, Args: p.token[:], Kind: pgwire.Scoping}, Repair: p.repair}
}

func (p *sessionPlanner) repairSteps() (steps []pgwire.Step) {
	for pair := range slices.Chunk(append(p.scope.appendPairs(nil, nil), tokenSetting, p.token[0]), 2) {
		if pair[1] != pgwire.Null {
			steps = append(steps, pgwire.Step{SQL: repairSQL, Args: pair, Kind: pgwire.Scoping})
		}
	}
	return steps
}
