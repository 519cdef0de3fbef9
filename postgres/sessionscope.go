package postgres

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/pgwire"
)

// This file is WithScope, under which a session is one tenant's until it is switched to another.

const (
	// mostSchemas is how many schemas a session serves before it is replaced. A
	// backend keeps the catalog of every table that it has touched.
	mostSchemas = 1024

	// A loan that begins within justSet of a dial or a switch takes the scope as that has left it.
	justSet = 5 * time.Millisecond
)

var (
	seed = maphash.MakeSeed()

	resetAll = pgwire.Step{SQL: "RESET ALL"}
	// The steps before these two are committed, so an error or a rollback of the borrower's cannot undo them.
	commitSteps = []pgwire.Step{{SQL: "BEGIN"}, {SQL: "COMMIT"}}
)

// A sessionScope is the state of a session that has a scope.
type sessionScope struct {
	scope
	prelude []pgwire.Step // gives a loan the scope, and what the hook has added to it
	setAt   time.Time     // when it was last set; zero once a borrower has had the session
}

// restoreWith has each loan begin with steps.
func (s *sessionScope) restoreWith(steps ...pgwire.Step) {
	s.prelude = slices.Concat(steps, commitSteps)
}

// takePlan returns what the wire must add to the loan that is beginning.
func (s *sessionScope) takePlan() pgwire.Plan {
	fresh := !s.setAt.IsZero() && time.Since(s.setAt) < justSet
	s.setAt = time.Time{}
	if fresh {
		return pgwire.Plan{}
	}
	return pgwire.Plan{Prelude: s.prelude, Prepared: true}
}

// switchTo makes the session that of the tenant whose placement is in ctx. The pool switches only
// idle sessions, so no transaction is open whose rollback could undo it.
func (c *conn) switchTo(ctx context.Context, database string) error {
	if c.wornOut() {
		return fmt.Errorf("postgres: the session has served %d schemas: %w", mostSchemas, lend.ErrWornOut)
	}
	c.details.Database, c.sessionScope = database, &sessionScope{scope: decodeScope(lend.PlacementIn(ctx).Scope)}
	c.refusal = nil
	if err := c.discardAll(ctx); err != nil {
		return err
	}
	if c.looksDemoted() {
		return errors.New("postgres: the session has turned read-only")
	}
	if c.NeedsPreparing() && c.dialer.resetSession {
		return nil // PrepareSession will run the hook for the borrower
	}
	err := c.runHookAndCheck(ctx)
	switch {
	case err == nil:
		return nil
	case c.isSound():
		return refused(err)
	}
	return fmt.Errorf("%w: %w", lend.ErrHook, err)
}

func (c *conn) wornOut() bool { return len(c.visited) >= mostSchemas }

func (c *conn) noteSchema(name string) {
	if name != "" {
		c.visited[maphash.String(seed, name)] = struct{}{}
	}
}

// refused marks the error of a scope that cannot be set, in a session that is still sound.
func refused(err error) error { return fmt.Errorf("%w: %w", lend.ErrRefused, err) }

// enterScope runs first, and then sets the session's scope if it has one, in one round trip.
// A refusal may undo some of first, so the session is then lent only after a switch.
func (c *conn) enterScope(ctx context.Context, first ...pgwire.Step) error {
	s := c.sessionScope
	if s == nil {
		_, err := c.runSteps(ctx, first...)
		return err
	}
	set := s.step(true)
	results, err := c.runSteps(ctx, append(first, set)...)
	if _, answered := errors.AsType[*pgconn.PgError](err); answered && len(results) == len(first) && c.isSound() {
		return refused(s.explain(err))
	} else if err != nil {
		return err
	}

	s.setAt = time.Now()
	if c.dialer.resetSession {
		s.restoreWith(s.guards()...) // the rest is done between loans
	} else {
		s.restoreWith(resetAll, set)
	}
	c.readOnlyMeant = c.readOnlyMeant || s.sets("default_transaction_read_only")
	c.noteSchema(s.firstSchema)
	return nil
}

// keepHookSettings follows the hook. It confirms the scope, and has each loan begin with what the
// hook has left. The server cannot list custom settings, so RESET ALL might lose one that the hook has made.
func (c *conn) keepHookSettings(ctx context.Context, sent []byte) error {
	s := c.sessionScope
	if c.dialer.resetSession {
		_, err := c.runSteps(ctx, s.guards()...)
		return s.explain(err)
	}
	left, err := c.readSettings(ctx, &s.scope, sent, s.guards()...)
	if err != nil {
		return s.explain(err)
	}
	left.firstSchema = s.firstSchema
	if left.role == s.role {
		s.restoreWith(left.step(true))
		return nil
	}
	// The hook has chosen the role, which may lack the right to make the settings that it made before.
	asLogin, role := left, scope{role: left.role, firstSchema: s.firstSchema}
	asLogin.role, asLogin.firstSchema = "", ""
	s.restoreWith(asLogin.step(true), role.step(true))
	return nil
}
