package sqlbridge

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/readahead"
)

// A Lease is what the pool hands out: a connection, and the means to give it back.
type Lease struct {
	Conn   *Conn
	Taken  context.Context // ends if the pool takes Conn back; its cause says why
	Lender Lender
	Ticket uint64
	Scope  backend.Scope // or nil
}

// A Lender takes a connection back. A ticket names one loan, so a second Return with the same
// ticket does nothing. cause, which may be nil, says why the connection is unfit.
type Lender interface {
	Return(ticket uint64, v backend.Verdict, cause error)
	// CountReadAhead precedes the Return of a loan whose rows have been read ahead.
	CountReadAhead()
}

// cleaningWait is how long a borrower waits for its session to be cleaned, so that the locks that
// it held are free when its call returns. After that the cleaning goes on without it.
const cleaningWait = 100 * time.Millisecond

// A loan is one caller's use of a Conn. Once it has ended, nothing done through it can
// reach the connection, which may be someone else's by then. Any goroutine may end it.
// Exactly one of end, discard and abort takes effect.
type loan struct {
	Lease
	stack      *frames.Stack
	budget     *readahead.Budget
	hasOutputs bool // see arguments.haveOutputs; the Conn's lock guards it

	ended     atomic.Bool
	mustClose atomic.Bool                   // the connection is to be closed afterwards
	cause     atomic.Pointer[error]         // the cause that abort was given, or nil
	unwrapped atomic.Pointer[chan struct{}] // see Conn.unwrapped
	settings  *loanSettings                 // nil unless a constraint setting may change in this loan
}

// call runs f, which may use the driver's connection, unless the loan has ended.
func (l *loan) call(f func() error) error {
	if l.ended.Load() {
		return l.endedError()
	}
	return l.callLocked(func() error {
		if l.ended.Load() {
			return l.endedError()
		}
		return f()
	})
}

// callLocked runs f with the connection locked. A panic becomes an error, since it
// would leave database/sql's locks held.
func (l *loan) callLocked(f func() error) (err error) {
	c := l.Conn
	if !c.lock() {
		return l.takenBackError()
	}
	returned := false
	defer func() {
		if !returned {
			c.worsenVerdict(backend.Unfit)
			err = PanicError(recover())
		} else if err != nil && c.life.Err() != nil {
			err = l.takenBackError()
		}
		c.unlock()
	}()
	err = f()
	returned = true
	return err
}

// PanicError returns the error that stands for a panic during a call.
func PanicError(cause any) error {
	return fmt.Errorf("connectionpool: panic in the driver or an argument: %v", cause)
}

// takenBackError says why the connection was closed under the loan.
func (l *loan) takenBackError() error {
	if cause := context.Cause(l.Taken); cause != nil && !errors.Is(cause, context.Canceled) {
		return cause
	}
	return l.endedError()
}

func (l *loan) endedError() error {
	if cause := l.cause.Load(); cause != nil {
		return *cause
	}
	return sql.ErrConnDone
}

// end gives the connection back, with a verdict on it.
func (l *loan) end() {
	if l.ended.Swap(true) {
		return
	}
	if cleaned := l.giveBackChecked(); cleaned != nil {
		timer := time.NewTimer(cleaningWait)
		defer timer.Stop()
		select {
		case <-cleaned:
		case <-l.Conn.life.Done():
		case <-timer.C:
		}
	}
}

// giveBackChecked works out the verdict and gives the connection back. If the borrower
// should wait for a cleaning, it returns a channel that is closed after that.
func (l *loan) giveBackChecked() (cleaned <-chan struct{}) {
	verdict := backend.Unfit
	var why error
	defer func() { l.giveBack(verdict, why) }()
	_ = l.callLocked(func() error {
		c := l.Conn
		if l.mustClose.Load() {
			c.worsenVerdict(backend.Unfit)
		}
		c.unwrapped = nil
		c.exposed.Store(false)
		l.restoreSettings()
		verdict, why = c.endLoan()
		cleaned = c.cleaned
		return nil
	})
	return cleaned
}

// discard has the connection closed, without waiting for a call that is running.
func (l *loan) discard() {
	if !l.ended.Swap(true) {
		l.giveBack(backend.Unfit, nil)
	}
}

// abort is discard, with cause as the error of the running call and of later ones.
func (l *loan) abort(cause error) {
	if !l.ended.Load() {
		l.cause.CompareAndSwap(nil, &cause)
		l.discard()
	}
}

func (l *loan) giveBack(v backend.Verdict, cause error) {
	if unwrapped := l.unwrapped.Load(); unwrapped != nil {
		close(*unwrapped)
	}
	l.Conn.result.Store(nil)
	l.Lender.Return(l.Ticket, v, cause)
}

// showResult lets the manager find the result that is all of l.
func (l *loan) showResult(result *readahead.Result) {
	l.Conn.result.Store(result)
	l.budget.Opened()
}

// endEarly ends a loan whose rows have been read ahead.
func (l *loan) endEarly() {
	if !l.ended.Load() {
		l.Lender.CountReadAhead()
	}
	l.end()
}

// noteCallbackError records the error of a function that was given the connection.
func (l *loan) noteCallbackError(err error) {
	if err != nil && l.Conn.opts.DiscardOnError {
		l.mustClose.Store(true)
	}
}

// rowsClosed reports whether the loan is known to have no rows open.
func (l *loan) rowsClosed() (rowsClosed bool) {
	_ = l.call(func() error {
		rowsClosed = l.Conn.rows.Len() == 0
		return nil
	})
	return rowsClosed
}

func (l *loan) unwrap() (raw driver.Conn) {
	_ = l.call(func() error {
		raw = l.expose()
		return nil
	})
	return raw
}

// expose returns the driver's own connection. The bridge cannot see what then runs on it, so it
// stops trusting its prepared statements. The Conn must be locked.
func (l *loan) expose() driver.Conn {
	c := l.Conn
	if c.unwrapped == nil {
		unwrapped := make(chan struct{})
		c.unwrapped = unwrapped
		l.unwrapped.Store(&unwrapped)
		c.exposed.Store(true)
	}
	c.statements.generation++
	if !c.info.Plain {
		c.dropClosedStatements()
	}
	return c.session.Unwrap()
}

// dropClosedStatements closes the cached statements that their users have closed. It precedes
// calls that go round the bridge, for which pgx would otherwise reuse them.
func (c *Conn) dropClosedStatements() {
	for st := range c.statements.idle.All {
		c.statements.dropIfClosed(st)
	}
	_ = c.closeDropped() // which has recorded its error in the verdict
}
