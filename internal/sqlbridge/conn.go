package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/connectionpool/connectionpool/internal/list"
)

// Options are the pool's settings that the bridge carries out.
type Options struct {
	StatementCacheSize int
	DiscardOnError     bool
	ResetTimeout       time.Duration // bounds the driver's ResetSession
	ErrResetTimeout    error         // is wrapped when it runs out
}

// Traits are what a bundled dialer's connection can do beyond package driver.
// It tells the bridge through a method Traits() Traits.
type Traits struct {
	// Interrupt, if not nil, tries to fail the running call from another goroutine.
	Interrupt func()
	// InterruptIsSure says that it cannot miss. Statements then need no context
	// of the bridge's, and are not closed one by one before the connection is.
	InterruptIsSure bool
	// QuickReset says that ResetSession never waits for the server.
	QuickReset bool
}

// TraitsOf returns the traits of raw, which are zero for other people's drivers.
func TraitsOf(raw driver.Conn) Traits {
	if bundled, ok := raw.(interface{ Traits() Traits }); ok {
		return bundled.Traits()
	}
	return Traits{}
}

// A Conn guards a driver's connection, so that it can be closed at any time.
type Conn struct {
	raw     driver.Conn
	opts    Options
	traits  Traits
	life    context.Context
	endLife context.CancelFunc

	// mu is held during every call on raw, and guards the rest. Once life has
	// ended, nobody but Close gets past it.
	mu   sync.Mutex
	left chan struct{} // tells Close that a call has let go of mu

	used       bool
	statements cache
	rows       list.List[rows]
	txs        list.List[tx] // a sql.Conn may begin a second one
	verdict    Verdict       // on the present session
	cancelled  bool          // its latest error came with the end of its context
	unwrapped  chan struct{} // if not nil, closed when raw is surely out of use
}

// NewConn takes charge of raw.
func NewConn(raw driver.Conn, opts Options) *Conn {
	c := &Conn{raw: raw, opts: opts, left: make(chan struct{}, 1), statements: cache{size: opts.StatementCacheSize}}
	c.traits = TraitsOf(raw)
	if c.traits.Interrupt == nil {
		c.traits.Interrupt = func() {}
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
	return true
}

func (c *Conn) unlock() {
	c.mu.Unlock()
	if c.life.Err() != nil {
		select {
		case c.left <- struct{}{}:
		default:
		}
	}
}

// shutOut stops the running call, and returns when no call is left or can come.
func (c *Conn) shutOut() {
	c.endLife()
	busy := !c.mu.TryLock()
	if busy || c.rows.Len() > 0 || c.unwrapped != nil {
		c.traits.Interrupt()
	}
	// Waiting on a channel, unlike on a mutex, lets fake time go on in users' tests.
	for ; busy; busy = !c.mu.TryLock() {
		<-c.left
	}
	c.mu.Unlock()
	if c.unwrapped != nil {
		<-c.unwrapped
	}
}

// Ping is the health check. It uses the best proof that the driver offers.
func (c *Conn) Ping(ctx context.Context) error {
	if !c.lock() {
		return driver.ErrBadConn
	}
	defer c.unlock()
	if v, ok := c.raw.(driver.Validator); ok && !v.IsValid() {
		return driver.ErrBadConn
	}
	switch raw := c.raw.(type) {
	case driver.Pinger:
		return raw.Ping(ctx)
	case driver.SessionResetter:
		return raw.ResetSession(ctx)
	}
	return nil
}

// Close stops the running call, waits for it, and closes the driver's connection.
func (c *Conn) Close() (err error) {
	c.shutOut()
	defer func() { // even if what follows panics
		// A driver may have closed its socket already, to cancel a statement.
		if err = c.raw.Close(); errors.Is(err, net.ErrClosed) {
			err = nil
		}
	}()

	// Their errors say only that they were cut short.
	for r := range c.rows.All {
		r.binding.release()
		_ = r.raw.Close()
	}
	for t := range c.txs.All {
		t.binding.release()
	}
	if !c.traits.InterruptIsSure {
		s := &c.statements
		_ = errors.Join(closeStatements(&s.busy), closeStatements(&s.idle), closeStatements(&s.spent))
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
