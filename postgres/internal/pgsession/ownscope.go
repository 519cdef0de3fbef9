package pgsession

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/pgconfig"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

var errScopeBehindPooler = fmt.Errorf("a session's scope is unsafe here: %w, or use WithTransactionScope for all but WithDB", pgconfig.ErrPooler)

// An ownScope is the scoping of WithScope, and of WithDB.
type ownScope struct {
	noScope
	planner   sessionPlanner
	own       *Scope
	hooks     *base // all that was set once the hook had run, or nil if that has sent nothing
	migration bool  // the scope is the session's default, and its borrower keeps it
}

func (o *ownScope) scope() *Scope { return o.own }

func (o *ownScope) setUp(ctx context.Context) error {
	if o.s.pooled {
		return errScopeBehindPooler
	}
	err := o.restore(ctx)
	if errors.Is(err, backend.ErrRefused) && o.s.shared {
		o.s.refusal = fmt.Errorf("postgres: %w", err)
		return nil // the session can still serve the other tenants of its database
	} else if err != nil {
		return err
	}
	return o.s.runHookAndCheck(ctx)
}

func (o *ownScope) begin(ctx context.Context) error {
	if o.s.refusal != nil {
		o.s.fitness.unfit = o.s.refusal
		return o.s.refusal
	}
	if o.migration {
		return nil
	}
	if o.s.needsRoleCheck(o.own) {
		if err := o.s.checkRole(ctx, o.own, o.own.step(o.hooks, true)); err != nil {
			return err
		}
	}
	steps, pairs := o.planner.steps[:0], o.planner.pairs[:0]
	steps = append(steps, pgwire.Begin)
	switch {
	case o.s.options.ResetSession: // the session has been cleared between loans
	case o.hooks != nil: // the server cannot list custom settings, so RESET ALL might lose one that the hook has made
		pairs = new(Scope).appendPairs(pairs, o.hooks)
	default:
		steps, pairs = append(steps, resetAll), o.own.appendPairs(pairs, nil)
	}
	o.s.wire.SetPlan(o.planner.plan(o.own, steps, pairs))
	return nil
}

func (o *ownScope) end() {
	if !o.s.options.ResetSession {
		o.s.checkParameters()
	}
}

func (o *ownScope) restore(ctx context.Context) error {
	_, err := o.s.wire.Run(ctx, pgwire.Begin, o.own.step(nil, false), pgwire.Commit)
	return o.entered(err)
}

func (o *ownScope) discard(ctx context.Context) error {
	return o.entered(o.s.discardWithHook(ctx, pgwire.Begin, o.own.step(nil, false), pgwire.Commit))
}

// entered follows the setting of the scope.
func (o *ownScope) entered(err error) error {
	s := o.s
	o.hooks = nil
	if sqlState(err) != "" && s.wire.FailedStep == pgwire.Scoping && s.isSound() {
		return refused(o.own.explain(err))
	} else if err != nil {
		return err
	}
	s.fitness.readOnlyMeant = s.fitness.readOnlyMeant || o.own.sets("default_transaction_read_only")
	s.noteSchema(o.own.firstSchema)
	s.noteParameters()
	return nil
}

// refused marks the error of a scope that cannot be set, in a session that is still sound.
func refused(err error) error { return fmt.Errorf("%w: %w", backend.ErrRefused, err) }

// afterHook confirms the scope, and has each loan begin with what the hook has left.
func (o *ownScope) afterHook(ctx context.Context, sent []byte) error {
	s := o.s
	guards := slices.Concat([]pgwire.Step{pgwire.Begin}, o.own.guards(), []pgwire.Step{pgwire.Commit})
	if _, err := s.wire.Run(ctx, guards...); err != nil || s.options.ResetSession {
		return o.own.explain(err)
	}
	for _, setting := range o.own.settings {
		sent = fmt.Append(sent, " ", setting.name)
	}
	left, err := s.readSettings(ctx, sent, true)
	// If the hook has chosen the role, that may lack the right to make the settings that the hook made before.
	o.hooks = left
	if err == nil && left.role == o.own.role {
		left.maker = left.role
	}
	return err
}

// switchTo makes the session that of another tenant. The pool switches only
// idle sessions, so no transaction is open whose rollback could undo it.
func (o *ownScope) switchTo(ctx context.Context, database string, to backend.Location) error {
	s := o.s
	if s.wornOut() {
		return fmt.Errorf("postgres: %w: %w", errWornOut, backend.ErrWornOut)
	}
	s.details.Database, o.own, o.s.refusal = database, decodeScope(to.Scope), nil
	if err := o.discard(ctx); err != nil {
		return err
	}
	if s.looksDemoted() {
		return fmt.Errorf("postgres: %w", errDemoted)
	}
	if s.options.ResetSession {
		return nil // SetUp will run the hook for the borrower
	}
	err := s.runHookAndCheck(ctx)
	switch {
	case err == nil:
		return nil
	case s.isSound():
		return refused(err)
	}
	return fmt.Errorf("%w: %w", backend.ErrHook, err)
}
