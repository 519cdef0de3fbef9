package backend

import (
	"context"
	"database/sql/driver"
	"errors"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool/internal/drivercall"
)

// A Dialer is a connectionpool.Dialer.
type Dialer[D any] interface {
	Dial(ctx context.Context, details D) (driver.Conn, error)
}

// A Link ties a dialer to its backend. Embed it under an alias that is not exported.
type Link[D any] struct {
	dialer  Dialer[D]
	backend Backend[D]
}

// NewLink takes a dialer that is a pointer.
func NewLink[D any](dialer Dialer[D], b Backend[D]) Link[D] { return Link[D]{dialer, b} }

func (l Link[D]) link() Link[D] { return l }

// NewDialer returns a dialer that has a link to b, and nothing else.
func NewDialer[D any](b Backend[D]) Dialer[D] {
	d := new(linked[D])
	d.Link = NewLink(d, b)
	return d
}

type linked[D any] struct{ Link[D] }

func (l *linked[D]) Dial(ctx context.Context, details D) (driver.Conn, error) {
	return Dial(ctx, l.backend, details)
}

// Of returns the backend of a dialer that has a Link of its own. Any other dialer is the user's, and the result calls its Dial:
//
//   - A connection that [Dial] has made is its backend's session again. It is opened anew if the call needs another location.
//   - Any other connection is a [Plain] session.
//   - A type that embeds a linked dialer has that one's Locate too. A function or a field hides it.
//   - If there are scopes, a dial fails with [ErrHidden] unless both Locate and the session can be reached.
func Of[D any](d Dialer[D]) Backend[D] {
	var l Link[D]
	if embeds, ok := d.(interface{ link() Link[D] }); ok {
		l = embeds.link()
	}
	if l.dialer == d {
		return l.backend
	}
	return &adapter[D]{dialer: d, embedded: l.backend}
}

type adapter[D any] struct {
	dialer   Dialer[D]
	embedded Backend[D] // or nil
	warned   atomic.Bool
}

// ErrNoConn is the error of a dialer that returns nil twice.
var ErrNoConn = errors.New("the dialer returned no connection and no error")

var errUnshared = errors.New("a wrapper hides the dialer or its connections: use connectionpool.WrapDriver, or the dialer's WithBeforeConnect")

func (a *adapter[D]) Locate(ctx context.Context, details D, purpose Purpose) (Location, Scope, error) {
	if a.embedded == nil {
		return Location{}, nil, nil
	}
	return a.embedded.Locate(ctx, details, purpose)
}

func (a *adapter[D]) Open(ctx context.Context, details D, at Location) (Session, error) {
	conn, err := a.dialer.Dial(ctx, details)
	if err != nil {
		return nil, err
	} else if conn == nil {
		return nil, ErrNoConn
	}
	own, isOwn := conn.(*dialed[D])
	switch {
	case !isOwn && at.Scope != "", isOwn && own.backend != a.embedded && own.at.Scope != "":
		return nil, errors.Join(ErrHidden, conn.Close())
	case !isOwn && at.SharedDatabase != "":
		return a.unshared(NewPlain(conn)), nil
	case !isOwn:
		return NewPlain(conn), nil
	case own.at == at:
		return own.session, nil
	case own.backend != a.embedded && at == Location{}:
		return a.unshared(own.session), nil
	}
	if err := own.Close(); err != nil {
		return nil, err
	}
	return own.backend.Open(ctx, own.details, at)
}

// unshared returns a session that would be shared, but for the wrapper. The results are the same, so it only warns, and once.
func (a *adapter[D]) unshared(s Session) Session {
	info := s.Info()
	info.CanSwitch = false
	if !a.warned.Swap(true) {
		info.Warning = errUnshared
	}
	return withInfo{s, info}
}

type withInfo struct {
	Session
	info Info
}

func (w withInfo) Info() Info { return w.info }

// Dial is the Dial method of a dialer that has a backend. The connection works outside a pool too, unless it has a scope.
func Dial[D any](ctx context.Context, b Backend[D], details D) (driver.Conn, error) {
	at, _, err := b.Locate(ctx, details, Query)
	if err != nil {
		return nil, err
	}
	s, err := b.Open(ctx, details, at)
	if err != nil {
		return nil, err
	}
	d := &dialed[D]{drivercall.NewRelay(s.SQL()), s, b, details, at}
	if at.Scope == "" {
		s.BeginLoan(nil)
	}
	return d, nil
}

// A dialed connection begins and ends its session's loans as database/sql takes it and puts it back.
type dialed[D any] struct {
	*drivercall.Relay
	session Session
	backend Backend[D]
	details D
	at      Location
}

// CleanupTimeout bounds the statements that a dialer sends when no caller's context applies.
const CleanupTimeout = 2 * time.Second

func (d *dialed[D]) Close() error        { return d.session.Close() }
func (d *dialed[D]) Unwrap() driver.Conn { return d.session.Unwrap() }

func (d *dialed[D]) IsValid() bool {
	if v, _ := d.session.EndLoan(false); v == Sound || v >= Doubtful {
		return v == Sound
	}
	ctx, cancel := context.WithTimeout(context.Background(), CleanupTimeout)
	defer cancel()
	return d.session.Clean(ctx) == nil
}

func (d *dialed[D]) ResetSession(ctx context.Context) error {
	needsSetUp := d.at.Scope == "" && d.session.BeginLoan(nil)
	err := d.session.Resume(ctx)
	if err == nil && needsSetUp {
		_, err = d.session.SetUp(ctx)
	}
	if err != nil {
		return driver.ErrBadConn
	}
	return nil
}
