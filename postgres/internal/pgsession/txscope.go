package pgsession

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
)

// A txScope is the scoping of WithTransactionScope behind a pooler, where each transaction may get another session.
// The wire discards what was left in that session, and sets the scope for the transaction alone.
type txScope struct {
	callScope
	startup map[string]string // the connection string's settings
	prelude []pgwire.Step
	locals  func() []pgwire.Step
	pairs   []string
	finale  []pgwire.Step
}

var errRawConn = errors.New("postgres: behind a pooler, pgx's own connection could run statements outside a transaction's scope: " +
	"use the DB's other methods, or connect to the server itself")

func (*txScope) mayExpose() error { return errRawConn }

func (t *txScope) setUp(ctx context.Context) error {
	t.locals = func() []pgwire.Step { return localSteps(t.pairs) }
	poolers, err := t.readPoolersSettings(ctx)
	if err != nil {
		return err
	}
	restore := new(Scope).step(poolers, false)
	restore.Kind = pgwire.Clearing
	t.prelude = []pgwire.Step{pgwire.DiscardAll, pgwire.Begin, restore, pgwire.Commit}
	if t.s.options.AfterConnect != nil {
		if err := t.runHookInTransaction(ctx, restore); err != nil {
			return err
		}
	}
	t.finale = finale(poolers)
	if slices.Equal(poolers.settings, []setting{{poolersMark, bareMark}}) {
		t.prelude = t.prelude[:1] // there is only the mark to put back, and the finale does that
	}
	if t.base == nil {
		t.base = new(base)
	}
	t.base.settings = slices.DeleteFunc(t.base.settings, func(s setting) bool { return slices.Contains(poolers.settings, s) })
	if t.base.path == poolers.path {
		t.base.path = ""
	}
	if err := checkDefaults(t.base.settings); err != nil {
		return fmt.Errorf("after connect: %w", err)
	}
	// The pooler may have dropped these, or have given them to the session by SET.
	t.base.settings = append(startupSettings(t.startup), t.base.settings...)
	t.chooseMaker(ctx)
	return nil
}

// finale returns the steps that give a session the pooler's own settings back and free its locks. The pooler would pass those on to
// its other clients, and the pool's next dial would take the settings for the pooler's. The first step returns a row if the borrower has made the session read-only.
func finale(poolers *base) []pgwire.Step {
	readOnly := pgwire.Null
	if i := slices.IndexFunc(poolers.settings, func(s setting) bool { return s.name == "default_transaction_read_only" }); i >= 0 {
		readOnly = poolers.settings[i].value
	}
	restore := setStep(new(Scope).appendPairs([]string{"session_authorization", pgwire.Null}, poolers), "", false)
	return []pgwire.Step{
		{Kind: pgwire.Finishing, Args: []string{readOnly}, SQL: `SELECT WHERE CASE WHEN pg_catalog.current_setting('default_transaction_read_only') = 'on'
			THEN pg_catalog.set_config('default_transaction_read_only', $1, false) = 'off' END`},
		{Kind: pgwire.Finishing, SQL: resetAll.SQL},
		{Kind: pgwire.Finishing, SQL: restore.SQL + ", pg_catalog.pg_advisory_unlock_all()", Args: restore.Args},
	}
}

// poolersMark is a setting in which each session keeps the settings that it had when the pool first saw it.
const poolersMark = "connectionpool.pooler"

// bareMark is its value where there were none.
const bareMark = "000000"

// followed are the settings that PgBouncer gives a session for each client.
var followed = []string{"application_name", "client_encoding", "datestyle", "standard_conforming_strings", "timezone"}

// readPoolersSettings returns what the pooler sets in its sessions, as by a connect_query. DISCARD ALL undoes that, for its
// other clients too, so it is set again each time. A borrower may have left more, and the mark tells the two apart.
func (t *txScope) readPoolersSettings(ctx context.Context) (*base, error) {
	b, err := t.s.readSettings(ctx, []byte(poolersMark), false)
	if err != nil {
		return nil, err
	}
	var mark string
	own, sessions := []setting(nil), Scope{role: b.role, path: b.path}
	for _, s := range b.settings {
		switch {
		case s.name == poolersMark:
			mark = s.value
		case slices.Contains(followed, s.name):
			own = append(own, s)
		default:
			sessions.settings = append(sessions.settings, s)
		}
	}
	if text, err := hex.DecodeString(mark); err == nil && bytes.Count(text, []byte{0}) >= 3 && bytes.Count(text, []byte{0})%2 == 1 {
		sessions = *decodeScope(string(text))
	}
	mark = hex.EncodeToString([]byte(sessions.Encode()))
	sessions.settings = slices.Concat(sessions.settings, own, []setting{{poolersMark, mark}})
	return &base{Scope: sessions}, nil
}

// runHookInTransaction keeps the hook on one session, and its settings from outlasting it there.
func (t *txScope) runHookInTransaction(ctx context.Context, restore pgwire.Step) error {
	s := t.s
	s.wire.SetPlan(pgwire.Plan{Prelude: t.prelude})
	defer s.wire.SetPlan(pgwire.Plan{})
	if err := s.pg.Exec(ctx, "BEGIN").Close(); err != nil {
		return err
	}
	if err := t.runHook(ctx); err != nil {
		return err
	}
	if err := s.pg.Exec(ctx, "SET SESSION AUTHORIZATION DEFAULT; RESET ALL").Close(); err != nil {
		return err
	}
	if _, err := s.ask(ctx, restore.SQL, restore.Args...); err != nil {
		return err
	}
	return s.pg.Exec(ctx, "COMMIT").Close()
}

func (t *txScope) begin(ctx context.Context) error {
	if err := t.take(ctx); err != nil {
		return err
	}
	if err := checkDefaults(t.call.settings); err != nil {
		return fmt.Errorf("postgres: scope: %w", err)
	}
	// The transaction has begun by the time that its settings are made, so their defaults come too late.
	t.pairs = t.call.appendPairs(t.pairs[:0], t.base)
	readOnly := "off"
	for pair := range slices.Chunk(t.pairs, 2) {
		if strings.EqualFold(pair[0], "default_transaction_read_only") {
			readOnly = strings.ToLower(pair[1])
		}
	}
	if !slices.Contains([]string{"off", "false", "no", "0", "f", "n"}, readOnly) {
		t.pairs = append(t.pairs, "transaction_read_only", readOnly)
	}
	t.s.wire.SetPlan(pgwire.Plan{Prelude: t.prelude, Scope: setStep(t.pairs, t.call.firstSchema, true), Locals: t.locals, Finale: t.finale, Watch: watch})
	return nil
}

func checkDefaults(settings []setting) error {
	for _, s := range settings {
		if strings.EqualFold(s.name, "default_transaction_isolation") || strings.EqualFold(s.name, "default_transaction_deferrable") {
			return fmt.Errorf("behind a pooler %s cannot be set, since the transaction has begun by then: use its options", s.name)
		}
	}
	return nil
}

// advise adds what to do about an error that comes from running every statement in a transaction.
func (*txScope) advise(err error) error {
	const syntaxError, inTransaction, invalidTermination, noSuchCursor, noSuchStatement = "42601", "25001", "2D000", "34000", "26000"
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	var advice string
	switch {
	case !ok:
		return err
	case pgErr.Code == syntaxError && pgErr.Routine == "exec_parse_message":
		advice = "a text can hold only one statement: use a transaction or a batch, or WithDB on the server itself for a script"
	case pgErr.Code == inTransaction && pgErr.Routine == "PreventInTransactionBlock", pgErr.Code == invalidTermination:
		advice = "every statement runs inside a transaction: use WithDB on the server itself"
	case pgErr.Code == noSuchCursor && strings.Contains(pgErr.Message, pgwire.Marker):
		advice = "the scope has ended, with its transaction or by CLOSE ALL: roll back and begin anew"
	case pgErr.Code == noSuchStatement:
		advice = "what PREPARE has made does not outlast its transaction"
	default:
		return err
	}
	return fmt.Errorf("postgres: behind a pooler %s: %w", advice, err)
}

// copy begins a transaction if need be. pgx sends a COPY as a simple query, which the wire lets pass only in one that has its scope.
func (t *txScope) copy(ctx context.Context, send func() error) (err error) {
	s := t.s
	if s.pg.TxStatus() == 'I' {
		if err := s.pg.Exec(ctx, "BEGIN").Close(); err != nil {
			return err
		}
		defer func() {
			if err == nil {
				err = s.pg.Exec(ctx, "COMMIT").Close()
			}
			s.mustRollBack = s.pg.TxStatus() != 'I'
		}()
	}
	s.wire.Copying = true
	defer func() { s.wire.Copying = false }()
	return send()
}
