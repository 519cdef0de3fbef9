package postgres

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/internal/pgwire"
)

// This file is WithTransactionScope. It makes each loan's plan, which package pgwire carries out.

var errRawConn = errors.New("postgres: pgx's own connection could run statements outside a transaction's scope: " +
	"use the DB's other methods, the pool's WithDB, or a pool with WithScope")

var (
	// All that DISCARD ALL clears, but prepared statements and their plans. The scope itself sets the role.
	clearSteps = append([]pgwire.Step{
		resetAll, {SQL: "CLOSE ALL"}, {SQL: "UNLISTEN *"}, {SQL: "DISCARD TEMP"}, {SQL: "DISCARD SEQUENCES"},
		{SQL: "SELECT pg_catalog.pg_advisory_unlock_all()"},
	}, commitSteps...)
	clearStepsAndPlans = append([]pgwire.Step{{SQL: "DISCARD PLANS"}}, clearSteps...)
	discardSteps       = []pgwire.Step{pgwire.DiscardAll}
)

// A transactionScope is the state of a session whose scope is set in each transaction.
type transactionScope struct {
	base          scope  // what the hook and the connection string have set, under each call's scope
	loan          *scope // the present loan's, or nil
	database      string // the Scope.Database that it was dialed for
	path          string // the search_path under which pgx has learned statements' types
	plansAreStale bool   // a plan may have the last tenant's setting in it; see hasImmutableFunctions

	mustDiscard bool // the last loan was to discard the statements, but sent nothing

	mode      pgx.QueryExecMode // that the user has chosen, or 0
	modeOfPgx pgx.QueryExecMode // the connection's default, which differs where that one would be unsafe
}

// forTransactions returns s, which has been checked, as one call's scope.
func (s Scope) forTransactions() (*scope, error) {
	call := newScope(s.Role, s.Schemas)
	call.settings = make([]setting, 0, len(s.Settings))
	for name, value := range s.Settings {
		call.settings = append(call.settings, setting{name, value})
	}
	return &call, call.applyDefaultsNow()
}

// applyDefaultsNow deals with the settings that say how a transaction begins, since this one has begun already.
func (s *scope) applyDefaultsNow() error {
	for _, given := range s.settings {
		switch {
		case strings.EqualFold(given.name, "default_transaction_read_only"):
			if value := strings.ToLower(given.value); !slices.Contains([]string{"off", "false", "no", "0", "f", "n"}, value) {
				s.settings = append(s.settings, setting{"transaction_read_only", value})
			}
		case strings.EqualFold(given.name, "default_transaction_isolation"), strings.EqualFold(given.name, "default_transaction_deferrable"):
			return fmt.Errorf("scope: %s cannot be set inside a transaction: use its options, or the connection string", given.name)
		}
	}
	return nil
}

// chooseMode sets the default query mode of a connection. In pgx's exec mode a batch bypasses the
// wire, and in its simple protocol it is one text. Behind a pooler no statement outlives its transaction.
func (t *transactionScope) chooseMode(config *pgx.ConnConfig, pooled bool) {
	t.mode, t.modeOfPgx = config.DefaultQueryExecMode, config.DefaultQueryExecMode
	if t.mode == pgx.QueryExecModeCacheStatement && !strings.Contains(config.ConnString(), "default_query_exec_mode") {
		t.mode = 0
	}
	if pooled || t.isUnprepared() {
		t.modeOfPgx = pgx.QueryExecModeCacheDescribe
		config.DescriptionCacheCapacity = max(config.DescriptionCacheCapacity, scopedCache)
	}
	config.DefaultQueryExecMode = t.modeOfPgx
}

func (t *transactionScope) isUnprepared() bool {
	return t.mode == pgx.QueryExecModeExec || t.mode == pgx.QueryExecModeSimpleProtocol
}

// modeFor returns the query mode to pass with a statement's arguments, or 0 for the connection's.
func (t *transactionScope) modeFor(plainArguments bool) pgx.QueryExecMode {
	switch {
	case t == nil || t.loan == nil:
		return 0
	case t.isUnprepared():
		return t.mode
	case t.mode == 0 && t.loan.path != "" && plainArguments:
		return pgx.QueryExecModeExec
	}
	return 0
}

// isPlain reports whether pgx sends the same value whether or not it knows the parameter's type.
func isPlain(argument any) bool {
	switch argument.(type) {
	case nil, string, bool, int, int16, int32, int64:
		return true
	}
	return false
}

// withMode returns the arguments to give to pgx.
func (t *transactionScope) withMode(args []any) []any {
	if t == nil {
		return args
	}
	if mode := t.modeFor(!slices.ContainsFunc(args, func(arg any) bool { return !isPlain(arg) })); mode != 0 {
		return append(append(make([]any, 0, 1+len(args)), mode), args...)
	}
	return args
}

// withModeValue is withMode, for database/sql.
func (t *transactionScope) withModeValue(args []driver.NamedValue) []driver.NamedValue {
	if t == nil {
		return args
	}
	if mode := t.modeFor(!slices.ContainsFunc(args, func(arg driver.NamedValue) bool { return !isPlain(arg.Value) })); mode != 0 {
		return append(append(make([]driver.NamedValue, 0, 1+len(args)), driver.NamedValue{Value: mode}), args...)
	}
	return args
}

// prepareForTransactions follows the dial.
func (c *conn) prepareForTransactions(ctx context.Context, startup map[string]string) error {
	t := c.transactionScope
	if err := c.readBaseSettings(ctx); err != nil {
		return err
	}
	if !c.pooled {
		var err error
		t.plansAreStale, err = c.hasImmutableFunctions(ctx)
		return err
	}
	// A pooler gives a session these by SET, which the prelude undoes.
	for name, value := range startup {
		if name != "options" && !t.base.sets(name) {
			t.base.settings = append(t.base.settings, setting{name, value})
		}
	}
	return nil
}

// readBaseSettings runs the hook, and keeps the settings that it makes. Behind a pooler that
// takes a transaction, to stay on one session, and the settings must not outlast it.
func (c *conn) readBaseSettings(ctx context.Context) error {
	if c.dialer.afterConnect == nil {
		return nil
	}
	if c.pooled {
		if err := c.pg.Exec(ctx, "BEGIN; RESET ALL; RESET ROLE").Close(); err != nil {
			return err
		}
	}
	sent, err := c.runHook(ctx)
	if err != nil {
		return err
	}
	t := c.transactionScope
	if c.wire.Answered {
		t.base, err = c.readSettings(ctx, new(scope), sent)
	}
	if err == nil && c.pooled {
		err = c.pg.Exec(ctx, "RESET ALL; RESET ROLE; COMMIT").Close()
	}
	c.wire.Described, c.wire.Named = true, true // the hook may have prepared statements, under no scope
	if err != nil {
		return err
	}
	return t.base.applyDefaultsNow()
}

// hasImmutableFunctions reports whether the database has an IMMUTABLE function of its own. The
// planner may run one ahead of time, so one that reads a setting would keep its first tenant's.
func (c *conn) hasImmutableFunctions(ctx context.Context) (bool, error) {
	results, err := c.runSteps(ctx, pgwire.Step{SQL: `SELECT FROM pg_catalog.pg_proc p
		WHERE p.oid >= 16384 AND provolatile = 'i' AND prokind = 'f'
		AND prolang NOT IN (SELECT oid FROM pg_catalog.pg_language WHERE lanname IN ('c', 'internal'))
		AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend d WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e') LIMIT 1`})
	return err == nil && len(results[0]) > 0, err
}

// useScope makes the plan of a loan.
func (c *conn) useScope(call *scope) {
	t, wire := c.transactionScope, c.wire
	t.loan = t.base.under(call)
	c.noteSchema(call.firstSchema)

	// Statements are kept only while the path stays, since a type or a column may differ in another schema.
	moved := t.loan.path != t.path
	t.path = t.loan.path
	discards := c.pooled || moved || t.mustDiscard || wire.SQLPrepare || call.path != "" && !wire.Named
	if moved && wire.Described || discards && wire.Named {
		c.forgetStatements()
	}
	if wire.Notified {
		c.dropNotifications()
	}
	plan := pgwire.Plan{Prelude: clearSteps, Scope: t.loan.step(false), Pooled: c.pooled, Prepared: !discards}
	if discards {
		plan.Prelude, wire.SQLPrepare = discardSteps, false
	} else if t.plansAreStale {
		plan.Prelude = clearStepsAndPlans
	}
	wire.SetPlan(plan)
}

// endLoan forgets the scope, so that no later statement can run in it.
func (t *transactionScope) endLoan(plan pgwire.Plan) {
	if t.loan != nil {
		t.loan, t.mustDiscard = nil, len(plan.Prelude) == len(discardSteps)
	}
}

// under returns call, with s filling its gaps.
func (s *scope) under(call *scope) *scope {
	if s.isZero() {
		return call
	}
	return &scope{
		role: cmp.Or(call.role, s.role), firstSchema: call.firstSchema, path: cmp.Or(call.path, s.path),
		settings: slices.Concat(s.settings, call.settings),
	}
}

// findScope is for a connection that somebody has wrapped, so that the pool could not tell it the loan's scope.
func (c *conn) findScope(ctx context.Context) error {
	placement, call, err := c.dialer.locate(ctx, c.details, false)
	if err != nil {
		return err
	}
	if placement.SharedDatabase != c.transactionScope.database {
		c.wire.Interrupt()
		return driver.ErrBadConn
	}
	c.useScope(call.(*scope))
	return nil
}

// explainLimit adds what to do about an error that comes from running every statement in a transaction.
func explainLimit(err error) error {
	const syntaxError, inTransaction, invalidTermination, noSuchCursor, noSuchStatement = "42601", "25001", "2D000", "34000", "26000"
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	var advice string
	switch {
	case !ok:
		return err
	case pgErr.Code == syntaxError && pgErr.Routine == "exec_parse_message":
		advice = "a text can hold only one statement: use a transaction or a batch, or WithDB for a script"
	case pgErr.Code == inTransaction && pgErr.Routine == "PreventInTransactionBlock", pgErr.Code == invalidTermination:
		advice = "every statement runs inside a transaction: use WithDB"
	case pgErr.Code == noSuchCursor && strings.Contains(pgErr.Message, pgwire.Marker):
		advice = "the scope has ended, with its transaction or by CLOSE ALL: roll back and begin anew, or use WithDB"
	case pgErr.Code == noSuchStatement:
		advice = "a prepared statement may not outlast its transaction: use another query mode, or WithDB"
	default:
		return err
	}
	return fmt.Errorf("postgres: under WithTransactionScope %s: %w", advice, err)
}

// copyInScope runs a COPY, which pgx sends as a simple query. The wire lets that pass only in a
// transaction that has its scope, so this begins one if need be.
func (c *conn) copyInScope(ctx context.Context, run func() error) (err error) {
	if c.transactionScope == nil {
		return run()
	}
	if c.pg.TxStatus() == 'I' {
		if err := c.pg.Exec(ctx, "BEGIN").Close(); err != nil {
			return err
		}
		defer func() {
			if err == nil {
				err = c.pg.Exec(ctx, "COMMIT").Close()
			}
			c.rollback = c.pg.TxStatus() != 'I'
		}()
	}
	c.wire.AllowCopy(true)
	defer c.wire.AllowCopy(false)
	return run()
}
