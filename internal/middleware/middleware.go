// Package middleware puts a user's driver wrapper around the connections of a backend. It is connectionpool.WrapDriver.
//
// Only statements pass through the wrapper. The pool still speaks to the session itself, so nothing
// that a wrapper hides can change how a loan begins or ends:
//
//	pool → relay → the user's wrapper → relay → the session's connection
package middleware

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/drivercall"
)

// Wrap returns inner with wrap around its connections. It calls wrap once.
func Wrap[D any](inner backend.Backend[D], wrap func(driver.Driver) driver.Driver) backend.Backend[D] {
	w := &wrapped[D]{Backend: inner}
	w.driver = wrap(&w.dials)
	return w
}

type wrapped[D any] struct {
	backend.Backend[D]
	driver driver.Driver // the user's
	dials  dials
}

func (w *wrapped[D]) Open(ctx context.Context, details D, at backend.Location) (_ backend.Session, err error) {
	if w.driver == nil {
		return nil, errors.New("the function given to WrapDriver returned nil")
	}
	d := &dial{ctx: ctx, open: func(ctx context.Context) (backend.Session, error) { return w.Backend.Open(ctx, details, at) }}
	name := "connectionpool " + strconv.FormatUint(w.dials.last.Add(1), 10)
	w.dials.running.Store(name, d)
	var s *session
	defer func() { // also if the wrapper panics
		w.dials.running.Delete(name)
		if under, _ := d.end(); s == nil && under != nil {
			_ = under.Close()
		}
	}()

	conn, err := backend.Connect(ctx, w.driver, name)
	under, dialErr := d.end()
	switch {
	case err != nil:
		return nil, cmp.Or(dialErr, err) // the wrapper's may have lost what the dial's means
	case conn == nil:
		return nil, backend.ErrNoConn
	case under == nil:
		return nil, errors.Join(errors.New("the driver of WrapDriver has not opened the one that it wraps"), conn.Close())
	}
	plain := backend.NewPlain(conn)
	s = &session{Session: under.session, under: under, wrapper: plain, over: under.Over(plain.SQL())}
	return s, nil
}

// dials is the driver that the user wraps. A data source name stands for one dial that is running, and has nothing else in it.
type dials struct {
	last    atomic.Uint64
	running sync.Map // from a name to its *dial
}

func (all *dials) OpenConnector(name string) (driver.Connector, error) {
	d, found := all.running.Load(name)
	if !found {
		return nil, errors.New("the driver of WrapDriver must pass its name on unchanged, and open only while the pool dials")
	}
	return connector{d.(*dial), all}, nil
}

func (all *dials) Open(name string) (driver.Conn, error) {
	c, err := all.OpenConnector(name)
	if err != nil {
		return nil, err
	}
	return c.Connect(c.(connector).ctx)
}

type connector struct {
	*dial
	driver *dials
}

func (c connector) Driver() driver.Driver { return c.driver }

// A dial is one call of Open, which may have one session at most, since it has one slot under the cap.
type dial struct {
	ctx  context.Context
	open func(context.Context) (backend.Session, error)

	mu    sync.Mutex
	under *underWrapper // nil until a session has been opened
	err   error         // of the latest try
	ended bool
}

func (d *dial) Connect(ctx context.Context) (driver.Conn, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ended || d.under != nil && !d.under.closed.Load() {
		return nil, errors.New("the driver of WrapDriver may open one connection for each of the pool's")
	}
	var s backend.Session
	s, d.err = d.open(ctx)
	if d.err != nil {
		return nil, d.err
	}
	d.under = &underWrapper{Relay: drivercall.NewRelay(s.SQL()), session: s}
	return d.under, nil
}

func (d *dial) end() (*underWrapper, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.ended = true
	return d.under, d.err
}

// An underWrapper is the connection that the user's wrapper is given.
type underWrapper struct {
	*drivercall.Relay
	session backend.Session
	closed  atomic.Bool
}

func (u *underWrapper) Close() error {
	if u.closed.Swap(true) {
		return nil
	}
	return u.session.Close()
}

// The pool has asked the session already.

func (*underWrapper) IsValid() bool                      { return true }
func (*underWrapper) ResetSession(context.Context) error { return nil }

// A session is one whose statements pass through a wrapper. The wrapper's own ResetSession, IsValid and Close are called too.
type session struct {
	backend.Session
	under   *underWrapper
	wrapper *backend.Plain
	over    *drivercall.Relay
}

func (s *session) SQL() driver.Conn { return s.over }

func (s *session) Info() backend.Info {
	info := s.Session.Info()
	info.SlowResume = info.SlowResume || s.wrapper.Info().SlowResume
	return info
}

func (s *session) Resume(ctx context.Context) error {
	if err := s.Session.Resume(ctx); err != nil {
		return err
	}
	return s.wrapper.Resume(ctx)
}

func (s *session) EndLoan(failed bool) (backend.Verdict, error) {
	s.under.Forget()
	wrappers, _ := s.wrapper.EndLoan(false)
	if s.under.closed.Load() {
		return backend.Dead, nil
	}
	own, why := s.Session.EndLoan(failed)
	return max(own, wrappers), why
}

func (s *session) Close() (err error) {
	defer func() { err = errors.Join(err, s.under.Close()) }() // in case the wrapper has not passed it on
	return s.wrapper.Close()
}
