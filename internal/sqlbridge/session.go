package sqlbridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool/internal/lend"
)

// A Loan is a borrowed connection, and the means to give it back.
type Loan struct {
	Conn   *Conn
	Taken  context.Context // if the lender takes Conn back, ends with the reason before Conn is closed
	Lender lend.Lender
	Ticket uint64
	Scope  lend.CallScope // or nil
}

// tidyWait is how long a borrower waits to see its locks freed. After that the
// tidying goes on without it.
const tidyWait = 100 * time.Millisecond

// A session is one borrower's use of a Conn. Once it has ended, nothing done
// through it can reach the connection, which may be someone else's by then.
type session struct {
	Loan
	ended     atomic.Bool
	condemned atomic.Bool                   // the connection is to be closed afterwards
	cause     atomic.Pointer[error]         // why it was cut, if it was
	unwrapped atomic.Pointer[chan struct{}] // see Conn.unwrapped
	switches  *loanSwitches                 // nil unless a constraint switch may change in this loan
}

// call runs f, which may use the driver's connection.
func (s *session) call(f func() error) error {
	if s.ended.Load() {
		return s.endedError()
	}
	return s.guard(func() error {
		if s.ended.Load() {
			return s.endedError()
		}
		return f()
	})
}

// guard runs f with the connection locked. A panic becomes an error, since it
// would leave database/sql's locks held.
func (s *session) guard(f func() error) (err error) {
	c := s.Conn
	if !c.lock() {
		return s.cutError()
	}
	returned := false
	defer func() {
		if !returned {
			c.judge(lend.Unfit)
			err = fmt.Errorf("connectionpool: panic in the driver or an argument: %v", recover())
		} else if err != nil && c.life.Err() != nil {
			err = s.cutError()
		}
		c.unlock()
	}()
	err = f()
	returned = true
	return err
}

// cutError says why the connection was closed under the session.
func (s *session) cutError() error {
	if cause := context.Cause(s.Taken); cause != nil && !errors.Is(cause, context.Canceled) {
		return cause
	}
	return s.endedError()
}

func (s *session) endedError() error {
	if cause := s.cause.Load(); cause != nil {
		return *cause
	}
	return sql.ErrConnDone
}

// end gives the connection back, with a verdict on it.
func (s *session) end() {
	if s.ended.Swap(true) {
		return
	}
	if tidied := s.settle(); tidied != nil {
		timer := time.NewTimer(tidyWait)
		defer timer.Stop()
		select {
		case <-tidied:
		case <-s.Conn.life.Done():
		case <-timer.C:
		}
	}
}

func (s *session) settle() (tidied <-chan struct{}) {
	verdict := lend.Unfit
	defer func() { s.giveBack(verdict, nil) }()
	_ = s.guard(func() error {
		c := s.Conn
		if s.condemned.Load() {
			c.judge(lend.Unfit)
		}
		c.unwrapped = nil
		s.restoreSwitches()
		verdict = c.settle()
		tidied = c.tidied
		return nil
	})
	return tidied
}

// discard has the connection closed, without waiting for a call that is running.
func (s *session) discard() {
	if !s.ended.Swap(true) {
		s.giveBack(lend.Unfit, nil)
	}
}

// cut is discard, with cause as the error of the running call and of later ones.
func (s *session) cut(cause error) {
	if !s.ended.Load() {
		s.cause.CompareAndSwap(nil, &cause)
		s.discard()
	}
}

func (s *session) giveBack(v lend.Verdict, cause error) {
	if unwrapped := s.unwrapped.Load(); unwrapped != nil {
		close(*unwrapped)
	}
	s.Lender.Return(s.Ticket, v, cause)
}

// noteCallback records the error of a function that was given the connection.
func (s *session) noteCallback(err error) {
	if err != nil && s.Conn.opts.DiscardOnError {
		s.condemned.Store(true)
	}
}

// tidy reports whether the session is known to have no rows open.
func (s *session) tidy() (tidy bool) {
	_ = s.call(func() error {
		tidy = s.Conn.rows.Len() == 0
		return nil
	})
	return tidy
}

func (s *session) unwrap() (raw driver.Conn) {
	_ = s.call(func() error {
		raw = s.expose()
		return nil
	})
	return raw
}

// expose returns the driver's own connection, on which anything may then happen.
// It is for the function of a call.
func (s *session) expose() driver.Conn {
	c := s.Conn
	if c.unwrapped == nil {
		unwrapped := make(chan struct{})
		c.unwrapped = unwrapped
		s.unwrapped.Store(&unwrapped)
	}
	if c.statements.era++; c.traits.Keeper != nil {
		c.dropClosedStatements()
	}
	if wrapper, ok := c.raw.(interface{ Unwrap() driver.Conn }); ok {
		return wrapper.Unwrap()
	}
	return c.raw
}

// dropClosedStatements readies c for statements whose text the bridge will not see.
func (c *Conn) dropClosedStatements() {
	for st := range c.statements.idle.All {
		c.statements.dropIfClosed(st)
	}
	_ = c.trim() // which has judged its error
}
