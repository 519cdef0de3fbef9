package pgsession

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"

	"github.com/connectionpool/connectionpool/internal/dialkit"
)

// The reasons for which a session is replaced when a loan ends. The log gives them.
var (
	errUnread       = errors.New("a result was left unread")
	errInTx         = errors.New("a transaction was left open")
	errCutShort     = errors.New("a call was cut short")
	errMayHoldState = errors.New("a call has timed out behind a pooler, and may not have freed what it holds")
	errDemoted      = errors.New("the session has turned read-only")
	errWornOut      = fmt.Errorf("the session has served %d schemas", mostSchemas)
	errTypesChanged = errors.New("a type that the hook has registered may have changed")
)

// mostSchemas is how many schemas a session serves before it is replaced. A
// backend keeps the catalog of every table that it has touched.
const mostSchemas = 1024

// fitness is what decides whether a session may be lent again.
type fitness struct {
	unfit         error // why it may not, or nil
	readOnlyMeant bool  // its scope or hook has made it read-only
	refusedWrite  bool  // in the present loan
	parameters    [len(earlyParameters)]string
	visited       map[uint64]struct{} // the schemas that it has been in, by hash
}

// earlyParameters are the settings that the next loan's prelude cannot put right. pgx reads
// the first two before it sends anything, and RESET ALL leaves the third.
var earlyParameters = [...]string{"client_encoding", "standard_conforming_strings", "session_authorization"}

func (s *Session) noteParameters() {
	for i, name := range earlyParameters {
		s.fitness.parameters[i] = s.pg.ParameterStatus(name)
	}
}

func (s *Session) checkParameters() {
	for i, name := range earlyParameters {
		if s.pg.ParameterStatus(name) != s.fitness.parameters[i] {
			s.fitness.unfit = fmt.Errorf("%s has been changed", name)
		}
	}
}

var seed = maphash.MakeSeed()

func (s *Session) noteSchema(name string) {
	if s.fitness.visited == nil {
		s.fitness.visited = make(map[uint64]struct{})
	}
	if name != "" {
		s.fitness.visited[maphash.String(seed, name)] = struct{}{}
	}
}

func (s *Session) wornOut() bool { return len(s.fitness.visited) >= mostSchemas }

// readOnly uses settings that the server reports unasked, from version 14 on.
func (s *Session) readOnly() bool {
	return s.pg.ParameterStatus("default_transaction_read_only") == "on" || s.pg.ParameterStatus("in_hot_standby") == "on"
}

// looksDemoted reports whether the session is likely to be on a server that has been demoted.
func (s *Session) looksDemoted() bool {
	if s.replica {
		return s.fitness.refusedWrite && dialkit.MayBeDemoted(s.opened) && s.readOnly()
	}
	return !s.fitness.readOnlyMeant && s.readOnly()
}

// isSound reports whether the session is open, and has no statement or transaction under way.
func (s *Session) isSound() bool { return !s.pg.IsClosed() && !s.pg.IsBusy() && s.pg.TxStatus() == 'I' }

// whyUnfit returns why no cleaning could make the session fit for another loan, or nil.
func (s *Session) whyUnfit() error {
	_, clearsItself := s.scoping.(*txScope)
	switch {
	case s.pg.IsBusy(), s.wire.Unanswered():
		return errUnread
	case s.wire.Interrupted():
		return errCutShort
	case s.loan.timedOut && s.pooled && !clearsItself:
		return errMayHoldState
	case s.pg.TxStatus() != 'I' && !s.mustRollBack:
		return errInTx
	}
	return s.fitness.unfit
}

// madeItselfReadOnly reports whether the borrower has made the session read-only. The server reports a demotion in the same way, so it is asked which it was.
func (s *Session) madeItselfReadOnly(ctx context.Context) bool {
	if s.replica || s.fitness.readOnlyMeant || !s.readOnly() || s.scoping.meansReadOnly() {
		return false
	}
	rows, _ := s.ask(ctx, "SELECT FROM pg_catalog.pg_settings WHERE name = 'default_transaction_read_only' AND source = 'session'")
	return len(rows) > 0
}
