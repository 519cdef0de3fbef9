package pgsession

import (
	"context"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool/postgres/internal/pgwire"
	"github.com/connectionpool/connectionpool/postgres/internal/pgxcompat"
)

// pgx keeps the types of each statement's parameters and columns. A migration can make any
// number of them wrong, so one error that could come from that has them all prepared anew.

// statements is what the session knows of pgx's prepared statements.
type statements struct {
	generation int               // advances when pgx forgets them
	migrations int               // how often the pool has said that one may have run
	stale      bool              // their types may have changed
	unprepared map[string]string // the texts of those that a user has named and pgx has forgotten
}

// noteServerError sees every error that the server sends, by whatever route.
func (s *Session) noteServerError(err *pgconn.PgError) {
	const readOnlyTransaction, notSupported, noSuchType, internal = "25006", "0A000", "42704", "XX000"
	if s.wire.Recovering() || s.wire.FailedStep != pgwire.NoStep { // the first is the wire's stand-in for a timeout
		return
	}
	s.statements.stale = s.statements.stale || mayBeStale(err)
	switch err.Code {
	case readOnlyTransaction:
		s.fitness.refusedWrite = true
	case notSupported, noSuchType, internal:
		if s.options.AfterConnect != nil && s.wire.UsesType(s.isRegistered) {
			s.fitness.unfit = errTypesChanged
		}
	}
}

// isRegistered reports whether a type is one of the database's own that pgx has been told of.
func (s *Session) isRegistered(oid uint32) bool {
	const firstUserOID = 16384
	_, known := s.pgx.TypeMap().TypeForOID(oid)
	return known && oid >= firstUserOID
}

// mayBeStale reports whether an error of the server's could come from types that have changed.
func mayBeStale(err *pgconn.PgError) bool {
	const protocol, notSupported, badData, badStatement, noSuchStatement, badSchema, internal = "08", "0A", "22", "42", "26", "3F", "XX"
	switch err.Code[:min(len(err.Code), 2)] {
	case protocol, notSupported, badData, badStatement, noSuchStatement, badSchema, internal:
		return true
	}
	return false
}

// noteClientError looks for pgx's refusal of the types that it has kept.
func (s *Session) noteClientError(err error) {
	s.statements.stale = s.statements.stale || pgxcompat.CannotEncode(err)
	if s.options.AfterConnect != nil && pgxcompat.LacksType(err) {
		s.fitness.unfit = errTypesChanged
	}
}

// forgetStatements empties pgx's caches without a word to the server. The wire still has the statements.
func (s *Session) forgetStatements() {
	if s.statements.unprepared == nil {
		s.statements.unprepared = make(map[string]string)
	}
	if !s.wire.Described || s.pg.IsBusy() {
		return
	}
	_ = s.wire.Swallow(func() error { return s.pgx.DeallocateAll(context.Background()) }) // it fails only if pgx is closed
	s.wire.ForgetNames(func(name, text string) { s.statements.unprepared[name] = text })
	s.statements.generation++
}

// dropStatements has every statement prepared anew.
func (s *Session) dropStatements() {
	s.forgetStatements()
	s.wire.DropStatements()
	s.statements.stale = false
}

// prepareNamed prepares the statement of that name again, if pgx has forgotten one.
func (s *Session) prepareNamed(ctx context.Context, name string) (err error) {
	text, forgotten := s.statements.unprepared[name]
	if !forgotten {
		return nil
	}
	if _, err = s.pgx.Prepare(ctx, name, text); err == nil {
		delete(s.statements.unprepared, name)
	}
	return err
}

// Named records that the borrower has prepared a statement of that name, which takes the place of any other.
func (s *Session) Named(name string) { delete(s.statements.unprepared, name) }

// prepareAllNamed precedes calls that the pool will not see. One statement's table may be
// gone, and that must not fail the borrower's transaction.
func (s *Session) prepareAllNamed(ctx context.Context) {
	for name := range s.statements.unprepared {
		inTransaction := s.pg.TxStatus() != 'I'
		if inTransaction && s.pg.Exec(ctx, "SAVEPOINT connectionpool").Close() != nil {
			return
		}
		_ = s.prepareNamed(ctx, name)
		if inTransaction {
			_ = s.pg.Exec(ctx, "ROLLBACK TO connectionpool").Close() // if either fails, so does the borrower's next statement
			_ = s.pg.Exec(ctx, "RELEASE connectionpool").Close()
		}
	}
}

// ForgetStatements implements [backend.Session].
func (s *Session) ForgetStatements() {
	s.statements.stale = true
	s.statements.migrations++
	s.safeRoles = safeRoles{}
}
