package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/list"
	"github.com/connectionpool/connectionpool/internal/readahead"
)

// Options are the pool's settings that the bridge carries out.
type Options struct {
	StatementCacheSize int // as in connectionpool.Config
	DiscardOnError     bool
	ResetTimeout       time.Duration // bounds the driver's ResetSession
	ErrResetTimeout    error         // is wrapped when it runs out
}

// A Conn owns a session and its prepared statements. Any goroutine may call Close
// at any time. All else happens under mu, through loan.call or betweenLoans.
type Conn struct {
	session backend.Session
	raw     driver.Conn // the session's SQL
	info    backend.Info
	opts    Options
	life    context.Context
	endLife context.CancelFunc
	closed  chan struct{}

	// These are for the manager, which must not wait for mu.
	result          atomic.Pointer[readahead.Result] // that is all of the present loan, or nil
	inCall, exposed atomic.Bool
	migrated        atomic.Bool // see NoteMigration

	// mu is held during every call on raw, and guards the rest. Once life has
	// ended, nobody but Close gets past it.
	mu        sync.Mutex
	callEnded chan struct{} // wakes Close when a call has released mu

	used       bool // it has had a loan or a switch
	statements cache
	rows       list.List[rows]
	txs        list.List[tx]   // a sql.Conn may begin a second one
	verdict    backend.Verdict // on the present loan
	cleaned    chan struct{}   // if not nil, closed when Clean has run
	cancelled  bool            // its latest error came with the end of its context
	unwrapped  chan struct{}   // if not nil, closed when raw is surely out of use
}

// NewConn takes charge of session.
func NewConn(session backend.Session, opts Options) *Conn {
	c := &Conn{session: session, raw: session.SQL(), info: session.Info(), opts: opts, callEnded: make(chan struct{}, 1), closed: make(chan struct{})}
	c.statements = newCache(opts.StatementCacheSize, c.info)
	c.life, c.endLife = context.WithCancel(context.Background())
	return c
}

// lock takes mu, unless the connection is being closed.
func (c *Conn) lock() bool {
	if c.life.Err() != nil {
		return false // without waiting for a call that may be stuck
	}
	c.mu.Lock()
	if c.life.Err() != nil {
		c.unlock()
		return false
	}
	c.inCall.Store(true)
	if c.migrated.Load() && c.migrated.Swap(false) {
		c.statements.generation++
		c.session.ForgetStatements()
	}
	return true
}

func (c *Conn) unlock() {
	c.inCall.Store(false)
	c.mu.Unlock()
	if c.life.Err() != nil {
		select {
		case c.callEnded <- struct{}{}:
		default:
		}
	}
}

// stopCalls interrupts the running call, waits for it, and keeps later ones out. It reports
// whether raw is then out of use, which it is not while a user has unwrapped it.
func (c *Conn) stopCalls() (outOfUse bool) {
	c.endLife()
	busy := !c.mu.TryLock()
	if busy || c.rows.Len() > 0 || c.unwrapped != nil {
		c.session.Interrupt()
	}
	// Waiting on a channel, unlike on a mutex, lets fake time go on in users' tests.
	for ; busy; busy = !c.mu.TryLock() {
		<-c.callEnded
	}
	c.mu.Unlock()
	if c.unwrapped != nil && c.info.Sever == nil {
		<-c.unwrapped
		return true
	}
	return c.unwrapped == nil
}

// betweenLoans runs f with c locked. It is for the manager's pings, cleanings and switches.
func (c *Conn) betweenLoans(f func() error) error {
	if !c.lock() {
		return driver.ErrBadConn
	}
	defer c.unlock()
	return f()
}

// Clean is the session's.
func (c *Conn) Clean(ctx context.Context) error {
	return c.betweenLoans(func() error {
		if c.cleaned != nil {
			defer close(c.cleaned)
			c.cleaned = nil
		}
		return c.session.Clean(ctx)
	})
}

// Info returns the session's.
func (c *Conn) Info() *backend.Info { return &c.info }

// Running reports whether the borrower is in a call of the driver's, or may be. It does not wait.
func (c *Conn) Running() bool { return c.inCall.Load() || c.exposed.Load() }

// OpenResult returns the result that is all of the present loan, or nil.
func (c *Conn) OpenResult() *readahead.Result { return c.result.Load() }

// NoteMigration has the session forget its prepared statements before its next call. It does not wait.
func (c *Conn) NoteMigration() { c.migrated.Store(true) }

// Switch is the session's.
func (c *Conn) Switch(ctx context.Context, database string, to backend.Location) error {
	return c.betweenLoans(func() error {
		c.used = true
		c.statements = newCache(c.opts.StatementCacheSize, c.info) // the server drops them all
		return c.session.Switch(ctx, database, to)
	})
}

// Ping is the health check.
func (c *Conn) Ping(ctx context.Context) error {
	return c.betweenLoans(func() error { return c.session.Check(ctx) })
}

// Close stops the running call, waits for it, and closes the driver's connection.
func (c *Conn) Close() (err error) {
	defer close(c.closed)
	if !c.stopCalls() {
		c.info.Sever()
		return nil
	}
	defer func() { // even if what follows panics
		// A driver may have closed its socket already, to cancel a statement.
		if err = c.session.Close(); errors.Is(err, net.ErrClosed) {
			err = nil
		}
	}()

	// Their errors say only that they were cut short.
	for r := range c.rows.All {
		r.deadline.stop()
		r.binding.release()
		_ = r.closeRaw()
	}
	for t := range c.txs.All {
		t.deadline.stop()
		t.binding.release()
	}
	if c.info.Sever == nil {
		s := &c.statements
		_ = errors.Join(closeStatements(&s.busy), closeStatements(&s.idle), closeStatements(&s.open), closeStatements(&s.dropped))
	}
	return nil
}
