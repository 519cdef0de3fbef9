// Package pgsession owns a PostgreSQL session from its dial to its close: how a loan begins, what
// precedes a statement, how the loan ends, and how the session is cleaned.
//
// A tenant gets what plain pgx gives on a connection of its own, whose scope is in its connection
// string. Where it cannot, the call fails and says why. How the scope is applied is chosen once,
// at the dial: see scoping.go.
package pgsession

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
	"github.com/connectionpool/connectionpool/postgres/internal/pgxcompat"
)

// A Session is a [backend.Session]: pgx's connection for database/sql, with a wire under it. One goroutine uses it at a
// time, under the bridge's lock. Call Before ahead of each statement of a borrower's, and pass its
// error through Explain.
type Session struct {
	*stdlib.Conn
	pgx     *pgx.Conn
	pg      *pgconn.PgConn
	wire    *pgwire.Wire
	options *Options
	link
	details connectionpool.Details // of its tenant, or of the first one if it belongs to none
	scoping scoping
	refusal error // why its tenant's scope could not be set; it then runs nothing until it is switched

	loan         loan
	returned     time.Time
	mustRollBack bool // that was put off, because its caller was out of time
	mayHoldLock  bool // a loan may have left an advisory lock, which only the next loan would free
	statements   statements
	hook         hookState
	fitness      fitness
	safeRoles    safeRoles
	lastCalls    pgxcompat.LastCalls
	fields       []pgconn.FieldDescription // see KeepFields
	rowBuffer    []byte                    // see TakeRowBuffer
}

// A link is what the dial has found out. It never changes.
type link struct {
	config    *pgx.ConnConfig // as the dialer gave it
	limit     backend.ServerLimit
	opened    time.Time
	purpose   backend.Purpose
	pooled    bool              // it leads to a pooler, such as PgBouncer
	replica   bool              // it was read-only from the start
	scoped    bool              // its dialer has scopes
	shared    bool              // the pool may move it to other tenants of its database
	mode      pgx.QueryExecMode // the connection's default
	callsMode pgx.QueryExecMode // that each call must name, since the user's is unsafe as the default; or 0
}

// A loan is what the present borrower has done.
type loan struct {
	lent     bool   // it is between BeginLoan and EndLoan
	scope    *Scope // that BeginLoan was given, or nil
	begun    bool   // the wire has its plan
	exposed  bool   // it has reached pgx's own connection
	timedOut bool   // it has met the end of a context, so it may not have freed what it holds
	pinging  bool   // it has sent nothing since a ping, so Close has no statement to wait for
}

//revive:disable:exported // backend.Session and package driver describe the methods that have no comment.

func (s *Session) Info() backend.Info {
	return backend.Info{
		Limit: s.limit, CanSwitch: s.shared, Refusal: s.refusal, BehindPooler: s.pooled, Sever: s.wire.Sever,
		Direct: func(context.Context) (backend.Session, error) { return s, nil },
	}
}

func (s *Session) SQL() driver.Conn { return s }
func (s *Session) Interrupt()       { s.wire.Interrupt() }

func (s *Session) Switch(ctx context.Context, database string, to backend.Location) error {
	return s.scoping.switchTo(ctx, database, to)
}

// Pgx returns pgx's connection, for calls that Before has let through.
func (s *Session) Pgx() *pgx.Conn { return s.pgx }

// SetBorrower says whom to tell if a result is left unread past the end of its context.
func (s *Session) SetBorrower(b *pgwire.Borrower) { s.wire.SetBorrower(b) }

// Close returns when the server has let go of the session.
func (s *Session) Close() error {
	s.wire.Close(s.loan.pinging)
	return nil
}

// Before readies the session for a statement, whose text or name is sql. It refuses the
// statement if the session cannot be put in the loan's scope.
func (s *Session) Before(ctx context.Context, sql string) error {
	if err := s.beforeRequest(ctx); err != nil {
		return err
	}
	if !s.loan.exposed {
		s.scoping.chooseStatements()
	}
	return s.Explain(s.prepareNamed(ctx, sql))
}

// beforeRequest is Before, for a request that needs no prepared statement.
func (s *Session) beforeRequest(ctx context.Context) error {
	err := s.catchUp(ctx)
	if err == nil {
		err = s.enterLoan(ctx)
	}
	if err == nil {
		s.ready()
	}
	return s.Explain(err)
}

// ready sets the wire up for a call of the borrower's.
func (s *Session) ready() {
	s.loan.pinging = false
	// Behind a pooler a cancel does nothing to a statement that is queued there, so only closing stops it.
	s.wire.SpareSession(!s.loan.exposed && !s.pooled)
}

// Explain returns the error of a statement as its caller must see it, and notes what it says of the session.
func (s *Session) Explain(err error) error {
	switch {
	case err == nil:
		return nil
	case s.wire.Recovering():
		s.loan.timedOut = true
		return s.wire.Explain(err)
	case s.pg.IsClosed():
		return err
	}
	if _, fromServer := errors.AsType[*pgconn.PgError](err); !fromServer {
		s.noteClientError(err)
		return err
	}
	switch s.wire.FailedStep {
	case pgwire.NoStep:
		return s.scoping.advise(err)
	case pgwire.Scoping:
		if isOtherSession(err) {
			s.wire.Interrupt()
		}
		return fmt.Errorf("postgres: %w", s.scoping.scope().explain(s.scoping.advise(err)))
	}
	// The server has skipped the caller's statement, so it can run on another connection.
	s.wire.Interrupt()
	return backend.Mark(fmt.Errorf("postgres: clearing the session: %w", err), driver.ErrBadConn)
}

// NoteEnd records whether ctx, which was a call's that has failed, has ended.
func (s *Session) NoteEnd(ctx context.Context) { s.loan.timedOut = s.loan.timedOut || ctx.Err() != nil }

// Exposed reports whether the borrower has reached pgx's own connection.
func (s *Session) Exposed() bool { return s.loan.exposed }

// exposeTimeout bounds what Expose asks of the server, since its callers have no context.
const exposeTimeout = 10 * time.Second

// MayExpose returns an error if the borrower must not have pgx's own connection.
func (s *Session) MayExpose() error { return s.scoping.mayExpose() }

// Expose readies the session for calls that the pool will not see. Their errors go unseen too,
// so timeouts are left to pgx for the rest of the loan.
func (s *Session) Expose() error {
	ctx, cancel := context.WithTimeout(context.Background(), exposeTimeout)
	defer cancel()
	err := s.beforeRequest(ctx)
	if err == nil && !s.loan.exposed {
		s.wire.Ran, s.wire.Watched = true, nil // as it soon may have, unseen
		s.scoping.chooseStatements()
	}
	s.loan.exposed = true
	s.ready()
	if err != nil || s.MayExpose() != nil {
		return err
	}
	// pgx's own connection can write past the wire, so the prelude cannot wait for its first request.
	if s.wire.PreludeIsDue() {
		if err := s.pg.Ping(ctx); err != nil {
			return s.Explain(err)
		}
	}
	s.wire.Unguard()
	s.prepareAllNamed(ctx)
	return nil
}

// Args returns the arguments to give to pgx for a borrower's.
func (s *Session) Args(args []any) []any {
	if s.callsMode == 0 {
		return args
	}
	return append(append(make([]any, 0, 1+len(args)), s.callsMode), args...)
}

// Batch follows Before, and calls send, which sends b.
func (s *Session) Batch(ctx context.Context, b *pgx.Batch, send func()) error {
	for _, q := range b.QueuedQueries {
		if err := s.prepareNamed(ctx, q.SQL); err != nil {
			return err
		}
		if q.Fn != nil { // it would see the wire's stand-in for the context's error
			s.wire.SpareSession(false)
		}
	}
	if s.mode == pgx.QueryExecModeExec && len(b.QueuedQueries) > 0 {
		return s.wire.AroundUnseen(send)
	}
	send()
	return nil
}

// Describe follows Before, and calls prepare, in which pgx must get a statement's types from the server.
func (s *Session) Describe(prepare func()) {
	defer func() { s.wire.AlwaysAsk = false }()
	s.wire.AlwaysAsk = true
	prepare()
}

// Copy follows Before, and calls send, which sends a COPY. That is bare bytes, so if a column's type had changed
// since pgx learned it, the server would store a wrong value and report no error. So pgx must ask anew.
func (s *Session) Copy(ctx context.Context, send func() error) (err error) {
	s.wire.SpareSession(false) // the wire cannot fake the end of a COPY, so a timeout costs the session
	s.forgetStatements()
	s.Describe(func() { err = s.scoping.copy(ctx, send) })
	if s.loan.exposed {
		s.prepareAllNamed(ctx)
	}
	return err
}

// LeaveTimeoutsToPgx follows Before, for a listener. It has no statement that would have to be cancelled or waited for.
func (s *Session) LeaveTimeoutsToPgx() {
	s.wire.SpareSession(false)
	s.loan.pinging = true
}

// KeepFields returns a copy of fields. One buffer serves many results, to save an allocation
// for each. It is never overwritten, since a user may keep the copy.
func (s *Session) KeepFields(fields []pgconn.FieldDescription) []pgconn.FieldDescription {
	if cap(s.fields)-len(s.fields) < len(fields) {
		s.fields = make([]pgconn.FieldDescription, 0, max(len(fields), 512))
	}
	start := len(s.fields)
	s.fields = append(s.fields, fields...)
	return slices.Clip(s.fields[start:])
}

// largestRowBuffer bounds the buffer that an idle session keeps.
const largestRowBuffer = 64 << 10

// TakeRowBuffer returns a buffer for a row's bytes. PutRowBuffer saves the next result an allocation.
func (s *Session) TakeRowBuffer() (buffer []byte) {
	buffer, s.rowBuffer = s.rowBuffer, nil
	return buffer
}

// PutRowBuffer takes back a buffer whose bytes nobody may use any more.
func (s *Session) PutRowBuffer(buffer []byte) {
	if buffer != nil && cap(buffer) <= largestRowBuffer {
		s.rowBuffer = buffer
	}
}
