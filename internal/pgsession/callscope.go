package pgsession

import (
	"cmp"
	"context"
	"database/sql/driver"
	"fmt"
	"maps"
	"strings"

	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/pgwire"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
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

func (s *Session) newCallScope(p lend.Placement) callScope {
	s.wire.Shared, s.wire.Place = &s.options.descriptions, fmt.Sprintf("%q", s.place)
	s.wire.TenantScope = func() string { return "\xff" + s.scoping.scope().Encode() } // no key of appendKey has that byte
	return callScope{noScope: noScope{s}, database: p.SharedDatabase, call: new(Scope)}
}

func (c *callScope) scope() *Scope { return c.call }

func (c *callScope) addTraits(t *sqlbridge.Traits) {
	if c.s.shared { // the pool moves the session without a word, but only if it could switch it
		t.Switch = func(context.Context, string) error { return nil }
	}
}

func (c *callScope) discard(ctx context.Context) error {
	_, err := c.s.wire.Run(ctx, pgwire.DiscardAll)
	return err
}

// locate is for a dialer that somebody has wrapped, so that the pool could not ask it for the loan's scope.
func (c *callScope) locate(ctx context.Context) (*Scope, error) {
	placement, call, err := c.s.options.Locate(ctx, c.s.details, false)
	if err != nil {
		return nil, err
	}
	if placement.SharedDatabase != c.database {
		c.s.wire.Interrupt()
		return nil, driver.ErrBadConn
	}
	return call.(*Scope), nil
}

func (c *callScope) lasts(ctx context.Context) bool {
	call, err := c.locate(ctx)
	return err == nil && call.Encode() == c.call.Encode()
}

// take makes the scope of loan the session's, as far as that needs no plan.
func (c *callScope) take(ctx context.Context, loan lend.Loan) (err error) {
	s := c.s
	call, posted := loan.Scope.(*Scope)
	if !posted {
		if call, err = c.locate(ctx); err != nil {
			return err
		}
	}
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
