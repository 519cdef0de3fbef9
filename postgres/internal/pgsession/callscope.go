package pgsession

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"strings"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

// A callScope is what the two scopings of WithTransactionScope have in common. Their sessions
// belong to no tenant, and each loan brings its scope.
type callScope struct {
	noScope
	database string            // the Scope.Database that the session was dialed for
	base     *base             // what the hook has set, or nil
	named    map[string]string // the texts of the statements that the hook has prepared, by name
	call     *Scope            // of the latest loan
	key      []byte            // the buffer of appendKey
}

func (s *Session) newCallScope(p backend.Location) callScope {
	s.wire.Shared, s.wire.Place = &s.options.descriptions, fmt.Sprintf("%q", s.place)
	s.wire.TenantScope = func() string { return "\xff" + s.scoping.scope().Encode() } // no key of appendKey has that byte
	return callScope{noScope: noScope{s}, database: p.SharedDatabase, call: new(Scope)}
}

func (c *callScope) scope() *Scope { return c.call }

func (c *callScope) discard(ctx context.Context) error {
	_, err := c.s.wire.Run(ctx, pgwire.DiscardAll)
	return err
}

// take makes the loan's scope the session's, as far as that needs no plan.
func (c *callScope) take(ctx context.Context) error {
	s, call := c.s, c.s.loan.scope
	c.call = call
	s.noteSchema(call.firstSchema)
	if s.wire.Notified {
		s.dropNotifications()
	}
	if c.key = call.appendKey(c.key[:0]); string(c.key) != s.wire.Scope() {
		s.forgetStatements()
		clear(s.statements.unprepared)
		maps.Copy(s.statements.unprepared, c.named)
		s.wire.SetScope(string(c.key))
	}
	if s.needsRoleCheck(call.role) {
		return s.checkRole(ctx, call.role, call.step(c.base, true))
	}
	return nil
}

// appendKey appends all of s that can change what a text means, or whether it may be prepared. Custom settings
// cannot, so the tenants of a table with policies share their statements.
func (s *Scope) appendKey(key []byte) []byte {
	key = append(append(append(key, s.role...), 0), s.path...)
	for _, setting := range s.settings {
		if !strings.Contains(setting.name, ".") {
			key = append(append(append(append(key, 0), setting.name...), 0), setting.value...)
		}
	}
	return key
}

func (c *callScope) end() {
	c.s.checkParameters()
	if c.s.wornOut() {
		c.s.fitness.unfit = errWornOut
	}
}

// runHook runs the hook with no scope, and keeps its settings and statements for every loan.
func (c *callScope) runHook(ctx context.Context) error {
	s := c.s
	shared, login := s.details, s.pg.ParameterStatus("session_authorization")
	shared.Database = cmp.Or(c.database, shared.Database)
	sent, err := s.runHook(ctx, shared)
	if err != nil || len(sent) == 0 {
		return err
	}
	s.forgetStatements()
	c.named = maps.Clone(s.statements.unprepared)
	if sent, err = s.appendCalledRoutines(ctx, sent); err != nil {
		return err
	}
	if c.base, err = s.readSettings(ctx, sent, false); err != nil {
		return err
	}
	if now := s.pg.ParameterStatus("session_authorization"); now != login {
		c.base.authorization = now
	}
	return nil
}

// chooseMaker has the hook's settings made by the hook's role, if the login may not make them.
func (c *callScope) chooseMaker(ctx context.Context) {
	if b := c.base; b != nil && b.role != "" && len(b.settings) > 0 {
		if _, err := c.s.wire.Run(ctx, pgwire.Begin, new(Scope).step(b, true), pgwire.Rollback); err != nil {
			b.maker = b.role
		}
	}
}
