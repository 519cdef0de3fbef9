package pgsession

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"strconv"
	"strings"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

// A callScope is what the two scopings of WithTransactionScope have in common. Their sessions
// belong to no tenant, and each loan brings its scope.
type callScope struct {
	noScope
	database     string            // the Scope.Database that the session was dialed for
	base         *base             // what the hook has set, or nil
	named        map[string]string // the texts of the statements that the hook has prepared, by name
	call         *Scope            // of the latest loan
	loans        int64             // how many have begun
	hasTemporary bool              // the server has said that the session has a temporary schema
	key          []byte            // the buffer of appendKey
}

func (s *Session) newCallScope(p backend.Location) callScope {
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
	c.key = c.call.appendKey(c.key[:0])
	last := len(c.key)
	c.key = call.appendKey(c.key)
	if !bytes.Equal(c.key[:last], c.key[last:]) { // the statements that borrowers have named are not for this scope
		s.forgetStatements()
		clear(s.statements.unprepared)
		maps.Copy(s.statements.unprepared, c.named)
	}
	c.call = call
	s.noteSchema(call.firstSchema)
	if s.wire.Notified {
		s.dropNotifications()
	}
	c.loans++
	s.wire.Ran, s.wire.Watched, s.wire.Created = false, s.wire.Watched[:0], false
	if s.needsRoleCheck(call) {
		return s.checkRole(ctx, call, call.step(c.base, true))
	}
	return nil
}

// watch asks for what decides the meaning of a text, beside the schema itself. Its first column says whether the session has a temporary schema.
var watch = pgwire.Step{Kind: pgwire.Watching, SQL: "SELECT pg_catalog.pg_my_temp_schema() <> 0, current_user, pg_catalog.current_setting('" + strings.Join([]string{
	"search_path", "DateStyle", "IntervalStyle", "TimeZone", "timezone_abbreviations", "standard_conforming_strings", "array_nulls",
	"transform_null_equals", "lc_monetary", "xmloption",
}, "'), pg_catalog.current_setting('") + "')"}

// chooseStatements lets tenants share a statement only while the session is known to be in the same state for both. It is so when a loan
// begins, and whenever the server has just said how it stands. Any other statement can have changed it, if only in a function.
func (c *callScope) chooseStatements() {
	s, wire := c.s, c.s.wire
	const firstValue = 2 + 4 // after the count of the row's columns, and that value's length
	if len(wire.Watched) > firstValue {
		c.hasTemporary, wire.Created = wire.Watched[firstValue] == 't', false
	}
	c.key = c.call.appendKey(c.key[:0])
	switch {
	case !wire.Ran:
	case c.hasTemporary, wire.Created:
		c.key = strconv.AppendInt(append(c.key, "\x00loan "...), c.loans, 10)
	case len(wire.Watched) > 0:
		c.key = append(append(c.key, "\x00state "...), wire.Watched...)
	default:
		c.key = append(append(c.key, "\x00tenant "...), c.call.Encode()...)
	}
	if string(c.key) != wire.Scope && !s.pg.IsBusy() {
		s.forgetStatements()
		wire.Scope = string(c.key)
	}
}

func (c *callScope) meansReadOnly() bool {
	return c.call.sets("default_transaction_read_only") || c.base != nil && c.base.sets("default_transaction_read_only")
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
	c.base, err = s.readSettings(ctx, sent, false)
	if err != nil {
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
