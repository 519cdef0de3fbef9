package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/list"
	"github.com/connectionpool/connectionpool/internal/readahead"
)

// Options are the pool's settings that the bridge carries out.
type Options struct {
	StatementCacheSize int
	DiscardOnError     bool
	ResetTimeout       time.Duration // bounds the driver's ResetSession
	ErrResetTimeout    error         // is wrapped when it runs out
	Loans              *lend.Loans   // that the connection's dial was given, or nil
}

// A Conn owns a driver's connection and its prepared statements. Any goroutine may call Close
// at any time. All else happens under mu, through loan.call or betweenLoans.
type Conn struct {
	raw     driver.Conn
	owned   io.Closer // or nil
	opts    Options
	traits  Traits
	life    context.Context
	endLife context.CancelFunc
	closed  chan struct{}

	// These are for the manager, which must not wait for mu.
	result          atomic.Pointer[readahead.Result] // that is all of the present loan, or nil
	inCall, exposed atomic.Bool

	// mu is held during every call on raw, and guards the rest. Once life has
	// ended, nobody but Close gets past it.
	mu        sync.Mutex
	callEnded chan struct{} // wakes Close when a call has released mu

	used       bool // it has had a loan or a switch
	statements cache
	rows       list.List[rows]
	txs        list.List[tx] // a sql.Conn may begin a second one
	verdict    lend.Verdict  // on the present loan
	cleaned    chan struct{} // if not nil, closed when Clean has run
	cancelled  bool          // its latest error came with the end of its context
	unwrapped  chan struct{} // if not nil, closed when raw is surely out of use
}

// Owning returns conn, whose Close closes owned too. NewConn takes the two apart
// again, so that the driver's optional interfaces are not lost.
func Owning(conn driver.Conn, owned io.Closer) driver.Conn { return connWithCloser{conn, owned} }

type connWithCloser struct {
	driver.Conn
	owned io.Closer
}

func (c connWithCloser) Close() error { return errors.Join(c.Conn.Close(), c.owned.Close()) }

// NewConn takes charge of raw.
func NewConn(raw driver.Conn, opts Options) *Conn {
	var owned io.Closer
	if o, ok := raw.(connWithCloser); ok {
		raw, owned = o.Conn, o.owned
	}
	c := &Conn{raw: raw, owned: owned, opts: opts, callEnded: make(chan struct{}, 1), closed: make(chan struct{}), statements: cache{size: opts.StatementCacheSize}}
	c.traits = TraitsOf(raw)
	if c.traits.Interrupt == nil {
		c.traits.Interrupt = func() {}
	}
	if limit := c.traits.StatementLimit; limit > 0 {
		c.statements.size = min(c.statements.size, limit-1)
	}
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
		c.traits.Interrupt()
	}
	// Waiting on a channel, unlike on a mutex, lets fake time go on in users' tests.
	for ; busy; busy = !c.mu.TryLock() {
		<-c.callEnded
	}
	c.mu.Unlock()
	if c.unwrapped != nil && c.traits.Sever == nil {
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

// Clean is as for [lend.SQLConn].
func (c *Conn) Clean(ctx context.Context) error {
	return c.betweenLoans(func() error {
		if c.cleaned != nil {
			defer close(c.cleaned)
			c.cleaned = nil
		}
		return c.traits.Keeper.Clean(ctx)
	})
}

// Place is as for [lend.SQLConn].
func (c *Conn) Place() lend.Place { return c.traits.Place }

// Refusal is as for [lend.SQLConn].
func (c *Conn) Refusal() error { return c.traits.Refusal }

// Warning is as for [lend.SQLConn].
func (c *Conn) Warning() error { return c.traits.Warning }

// Running is as for [lend.SQLConn].
func (c *Conn) Running() bool { return c.inCall.Load() || c.exposed.Load() }

// OpenResult is as for [lend.SQLConn].
func (c *Conn) OpenResult() *readahead.Result { return c.result.Load() }

// CanSwitch is as for [lend.SQLConn].
func (c *Conn) CanSwitch() bool { return c.traits.Switch != nil }

// Switch is as for [lend.SQLConn].
func (c *Conn) Switch(ctx context.Context, database string) error {
	return c.betweenLoans(func() error {
		c.used = true
		c.statements = cache{size: c.statements.size} // the server drops them all
		return c.traits.Switch(ctx, database)
	})
}

// Ping is the health check. It uses the best proof that the driver offers.
func (c *Conn) Ping(ctx context.Context) error {
	return c.betweenLoans(func() error {
		if v, ok := c.raw.(driver.Validator); ok && c.traits.Keeper == nil && !v.IsValid() {
			return driver.ErrBadConn
		}
		switch raw := c.raw.(type) {
		case driver.Pinger:
			return raw.Ping(ctx)
		case driver.SessionResetter:
			return raw.ResetSession(ctx)
		}
		return nil
	})
}

// Close stops the running call, waits for it, and closes the driver's connection.
func (c *Conn) Close() (err error) {
	defer close(c.closed)
	if !c.stopCalls() {
		c.traits.Sever()
		return nil
	}
	defer func() { // even if what follows panics
		// A driver may have closed its socket already, to cancel a statement.
		if err = c.raw.Close(); errors.Is(err, net.ErrClosed) {
			err = nil
		}
		if c.owned != nil {
			err = errors.Join(err, c.owned.Close())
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
	if !c.traits.InterruptIsSure {
		s := &c.statements
		_ = errors.Join(closeStatements(&s.busy), closeStatements(&s.idle), closeStatements(&s.dropped))
	}
	return nil
}

// A binding ties a statement's context to the life of its connection.
type binding struct {
	cancel context.CancelFunc
	stop   func() bool
}

// bind returns a context that ends when ctx does or c is closed.
func (c *Conn) bind(ctx context.Context) (context.Context, binding) {
	switch {
	case c.traits.InterruptIsSure:
		return ctx, binding{}
	case ctx == context.Background():
		return c.life, binding{}
	}
	ctx, cancel := context.WithCancel(ctx)
	return ctx, binding{cancel, context.AfterFunc(c.life, cancel)}
}

func (b binding) release() {
	if b.cancel != nil {
		b.stop()
		b.cancel()
	}
}
