package sqlbridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync/atomic"
)

// A Loan is a borrowed connection, and the means to give it back.
type Loan struct {
	Conn   *Conn
	Taken  context.Context // if the lender takes Conn back, ends with the reason before Conn is closed
	Lender Lender
	Ticket uint64
}

// A Lender takes a connection back. It ignores a ticket that it has seen.
type Lender interface {
	Return(ticket uint64, v Verdict, cause error)
}

// A session is one borrower's use of a Conn. Once it has ended, nothing done
// through it can reach the connection, which may be someone else's by then.
type session struct {
	Loan
	ended     atomic.Bool
	condemned atomic.Bool                   // the connection is to be closed afterwards
	unwrapped atomic.Pointer[chan struct{}] // see Conn.unwrapped
}

// call runs f, which may use the driver's connection.
func (s *session) call(f func() error) error {
	if s.ended.Load() {
		return sql.ErrConnDone
	}
	return s.guard(func() error {
		if s.ended.Load() {
			return sql.ErrConnDone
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
			c.judge(Unfit)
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
	return sql.ErrConnDone
}

// end gives the connection back, with a verdict on it.
func (s *session) end() {
	if s.ended.Swap(true) {
		return
	}
	verdict := Unfit
	defer func() { s.giveBack(verdict) }()
	_ = s.guard(func() error {
		if s.condemned.Load() {
			s.Conn.judge(Unfit)
		}
		s.Conn.unwrapped = nil
		verdict = s.Conn.settle()
		return nil
	})
}

// discard has the connection closed, without waiting for a call that is running.
func (s *session) discard() {
	if !s.ended.Swap(true) {
		s.giveBack(Unfit)
	}
}

func (s *session) giveBack(v Verdict) {
	if unwrapped := s.unwrapped.Load(); unwrapped != nil {
		close(*unwrapped)
	}
	s.Lender.Return(s.Ticket, v, nil)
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
		c := s.Conn
		if c.unwrapped == nil {
			unwrapped := make(chan struct{})
			c.unwrapped = unwrapped
			s.unwrapped.Store(&unwrapped)
		}
		raw = c.raw
		if wrapper, ok := raw.(interface{ Unwrap() driver.Conn }); ok {
			raw = wrapper.Unwrap()
		}
		return nil
	})
	return raw
}
