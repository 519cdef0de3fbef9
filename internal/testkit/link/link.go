// Package link is a TCP proxy on loopback that fails as networks do.
package link

import (
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// A Link passes connections on to one address at a time.
type Link struct {
	listener net.Listener
	workers  sync.WaitGroup

	mu      sync.Mutex
	target  string
	silent  bool
	lag     time.Duration
	circuit map[*circuit]struct{}
}

type circuit struct {
	ends      []net.Conn
	forgotten atomic.Bool
	lag       atomic.Int64 // of what the client sends
}

// New starts a link to target.
func New(target string) (*Link, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	l := &Link{listener: listener, target: target, circuit: make(map[*circuit]struct{})}
	l.workers.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			l.connect(client)
		}
	})
	return l, nil
}

// Addr returns the host and the port.
func (l *Link) Addr() string { return l.listener.Addr().String() }

// Port returns the port.
func (l *Link) Port() int { return l.listener.Addr().(*net.TCPAddr).Port }

func (l *Link) change(edit func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	edit()
}

// Move sends new connections to target, as when an address is given to another server.
func (l *Link) Move(target string) { l.change(func() { l.target = target }) }

// Forget drops all that the present connections send, and tells neither end, as a NAT does.
func (l *Link) Forget() {
	l.change(func() {
		for c := range l.circuit {
			c.forgotten.Store(true)
		}
	})
}

// Silence makes new connections get no answer, or get one again.
func (l *Link) Silence(silent bool) { l.change(func() { l.silent = silent }) }

// LagOld delays what clients send on the present connections.
func (l *Link) LagOld(lag time.Duration) {
	l.change(func() {
		for c := range l.circuit {
			c.lag.Store(int64(lag))
		}
	})
}

// LagNew delays what clients send on later connections.
func (l *Link) LagNew(lag time.Duration) { l.change(func() { l.lag = lag }) }

// Stop closes every connection.
func (l *Link) Stop() {
	_ = l.listener.Close()
	l.change(func() {
		for c := range l.circuit {
			c.close()
		}
		l.circuit = nil
	})
	l.workers.Wait()
}

func (l *Link) connect(client net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := &circuit{ends: []net.Conn{client}}
	if l.circuit == nil {
		c.close()
		return
	}
	l.circuit[c] = struct{}{}
	if l.silent {
		return
	}
	server, err := net.Dial("tcp", l.target)
	if err != nil {
		c.close()
		delete(l.circuit, c)
		return
	}
	c.ends = append(c.ends, server)
	c.lag.Store(int64(l.lag))
	l.workers.Go(func() { c.pass(client, server, &c.lag) })
	l.workers.Go(func() {
		c.pass(server, client, new(atomic.Int64))
		if !c.forgotten.Load() {
			c.close()
			l.change(func() { delete(l.circuit, c) })
		}
	})
}

func (c *circuit) pass(from, to net.Conn, lag *atomic.Int64) {
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		time.Sleep(time.Duration(lag.Load()))
		if !c.forgotten.Load() {
			if _, writeErr := to.Write(buffer[:n]); errors.Join(err, writeErr) != nil {
				_ = to.(*net.TCPConn).CloseWrite()
				return
			}
		} else if err != nil {
			return
		}
	}
}

func (c *circuit) close() {
	for _, end := range c.ends {
		_ = end.Close()
	}
}
