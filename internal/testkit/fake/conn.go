package fake

import (
	"context"
	"sync/atomic"
)

// A Conn is a connection for a ConnectionManager: it may be closed while in use.
type Conn struct {
	Key string
	ID  int

	server       *Server
	held, closed atomic.Bool
	gone         bool // guarded by server.mu
}

func (c *Conn) op(name, query string) Op { return Op{name, c.Key, c.ID, query} }

// Hold marks c as lent until the result is called.
func (c *Conn) Hold() (letGo func()) {
	if c.held.Swap(true) {
		c.server.fault("connection %d was lent twice", c.ID)
	}
	return func() { c.held.Store(false) }
}

// Closed reports whether Close has been called.
func (c *Conn) Closed() bool { return c.closed.Load() }

// Ping is the health check.
func (c *Conn) Ping(ctx context.Context) error {
	defer c.Hold()()
	return c.server.run(ctx, c.op("ping", ""))
}

// Switch gives c to another key.
func (c *Conn) Switch(ctx context.Context, key string) error {
	defer c.Hold()()
	c.server.mu.Lock()
	c.Key = key
	c.server.mu.Unlock()
	return c.server.run(ctx, c.op("switch", ""))
}

// Close must be called once.
func (c *Conn) Close() error {
	if c.closed.Swap(true) {
		c.server.fault("connection %d was closed twice", c.ID)
		return nil
	}
	defer c.server.gone(c)
	return c.server.run(context.Background(), c.op("close", ""))
}
