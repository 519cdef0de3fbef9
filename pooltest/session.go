package pooltest

import (
	"context"
	"database/sql/driver"
	"sync"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/frames"
)

// A session is what the outer pool lends. It has no connection of its own. The calls of database/sql
// come through its sqlConn, and those of a postgres.DB through a relay, which lasts for one loan.
type session struct {
	*backend.Plain
	sandbox *sandbox
	tx      *tenantTx
	conn    *sqlConn
	relay   *relay // or nil
	id      int64
	life    context.Context // ends when the pool takes the session from its borrower
	endLife context.CancelFunc

	// cutShort says that a statement is running, or that the end of a context has stopped the last one.
	// Its caller is then still at work, or has had no chance to finish.
	cutShort atomic.Bool

	mu   sync.Mutex
	loan loan
}

// A loan is what is known of a session's borrower.
type loan struct {
	callSite   string // that borrowed the session; empty between loans
	duringTest bool   // it began before the test's function returned
	leaked     bool   // it has been reported
}

var lastSessionID atomic.Int64

func newSession(box *sandbox, tx *tenantTx) *session {
	s := &session{sandbox: box, tx: tx, id: lastSessionID.Add(1)}
	s.life, s.endLife = context.WithCancel(context.Background())
	s.conn = &sqlConn{session: s}
	s.Plain = backend.NewPlain(s.conn)
	return s
}

// callSite names the line of the test's own code that the present goroutine is in.
func callSite() string { return frames.Capture(frames.Deepest).CallSite }

func (s *session) Info() backend.Info {
	info := backend.Info{Plain: true, Sever: s.sever}
	if s.tx.postgres != nil {
		info.Direct = s.startRelay
	}
	return info
}

func (*session) Unwrap() driver.Conn { return nil }

func (s *session) BeginLoan(backend.Scope) (needsSetUp bool) {
	s.cutShort.Store(false)
	s.setLoan(loan{callSite: callSite(), duringTest: !s.sandbox.testIsOver()})
	return false
}

func (s *session) setLoan(l loan) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.loan = l
}

func (s *session) presentLoan() loan {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.loan
}

func (s *session) startRelay(ctx context.Context) (_ backend.Session, err error) {
	s.relay, err = startRelay(ctx, s)
	if err != nil {
		return nil, err
	}
	return s.relay.client, nil
}

// EndLoan undoes a transaction that was left open. If that fails, the test has been told.
func (s *session) EndLoan(bool) (backend.Verdict, error) {
	s.setLoan(loan{})
	_ = s.conn.rollBack()
	if s.relay == nil {
		return backend.Sound, nil
	}
	if verdict, _ := s.relay.client.EndLoan(false); verdict == backend.Recovering {
		return backend.Recovering, nil
	}
	return backend.NeedsCleaning, nil
}

func (s *session) Clean(context.Context) error {
	s.stopRelay(false)
	return nil
}

func (s *session) stopRelay(inUse bool) {
	if s.relay != nil {
		s.relay.stop(inUse)
		s.relay = nil
	}
}

func (s *session) Interrupt() { s.endLife() }

func (s *session) Close() error {
	s.close(false)
	return nil
}

func (s *session) sever() { s.close(true) }

// close reports a borrower who still has the session at the end of the test or of the pool. inUse says that the borrower has pgx's own connection.
func (s *session) close(inUse bool) {
	if l := s.presentLoan(); l.callSite != "" && (l.duringTest && s.sandbox.testIsOver() || s.sandbox.isClosing()) {
		if txSite, inTx := s.tx.turnOf(s); inTx {
			s.noteLeak(leak{"a transaction", txSite})
		} else {
			s.noteLeak(leak{"rows or a Conn", l.callSite})
		}
	}
	s.endLife()
	s.stopRelay(inUse)
	_ = s.conn.rollBack()
}

// noteEnd is told that database/sql has closed rows or rolled a transaction back. It does so by itself when their
// context ends, and the test's own context ends with the test. That would hide the leak.
func (s *session) noteEnd(ctx context.Context, of leak) {
	if ctx.Err() != nil && s.sandbox.testIsOver() && s.presentLoan().duringTest {
		s.noteLeak(of)
	}
}

func (s *session) noteLeak(found leak) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.loan.leaked && !s.cutShort.Load() {
		s.loan.leaked = true
		s.sandbox.leaks.add(found)
	}
}

// startStatement returns a context that also ends if the session is taken from its borrower. Call done when the statement has ended.
func (s *session) startStatement(ctx context.Context) (_ context.Context, done func()) {
	s.cutShort.Store(true)
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(s.life, cancel)
	return ctx, func() {
		s.cutShort.Store(ctx.Err() != nil)
		stop()
		cancel()
	}
}
