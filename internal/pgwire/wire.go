// Package pgwire sits between pgx and its socket, so that a statement can time
// out without costing the session.
//
// pgx can end a call early only by giving up its connection. Instead, when the
// context ends, the wire hands pgx the two messages of a failed statement, and
// the caller returns at once. Behind pgx's back it then cancels the statement
// and reads the server's real answer. The session is used again only after both
// are done, so the cancel cannot hit a later statement.
package pgwire

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgproto3"
)

// grace is how long a message that is half sent or half received may take once its context has ended.
const grace = 50 * time.Millisecond

// A Wire serves one connection. Its methods are for whoever is using that
// connection, unless they say otherwise.
type Wire struct {
	pg     *pgconn.PgConn
	socket net.Conn
	in     io.Reader
	out    io.Writer
	life   context.Context
	end    context.CancelFunc

	frames    frames
	pending   []byte // what pgx reads before anything else
	preparing string // the statement that the last write named, if it began with a Parse
	finishing bool   // the present message is the last that pgx gets

	gentle   atomic.Bool
	severed  atomic.Bool
	ended    atomic.Pointer[context.Context] // the context that pgx watches, once it has ended
	recovery atomic.Pointer[recovery]
	borrower atomic.Pointer[Borrower]
}

// A Borrower is told when it has left a result unread past the end of its context.
type Borrower interface{ Cut(cause error) }

// Attach makes config put the result between pgx and the socket of one connection.
func Attach(config *pgconn.Config) *Wire {
	w := new(Wire)
	w.life, w.end = context.WithCancel(context.Background())
	build, dial := config.BuildFrontend, config.DialFunc
	config.BuildFrontend = func(in io.Reader, out io.Writer) *pgproto3.Frontend {
		w.in, w.out, w.frames = in, out, frames{} // once for each host that is tried
		return build((*reader)(w), (*writer)(w))
	}
	config.BuildContextWatcherHandler = func(pg *pgconn.PgConn) ctxwatch.Handler {
		w.pg, w.socket = pg, pg.Conn()
		return (*watcher)(w)
	}
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		if ctx.Value(ownKey{}) != nil {
			return dial(ctx, network, address)
		}
		// pgx's own cancel request, which would otherwise outlast Close on a dead link.
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(w.life, cancel)()
		conn, err := dial(ctx, network, address)
		if err == nil {
			context.AfterFunc(w.life, func() { _ = conn.Close() })
		}
		return conn, err
	}
	return w
}

type ownKey struct{}

// Own marks the context of the dial that config is for.
func Own(ctx context.Context) context.Context { return context.WithValue(ctx, ownKey{}, true) }

// SetGentle says whether the end of a context spares the session. It must be off
// unless every error goes through Explain, and Recover precedes every call.
func (w *Wire) SetGentle(gentle bool) { w.gentle.Store(gentle) }

// SetBorrower may be given nil.
func (w *Wire) SetBorrower(b *Borrower) { w.borrower.Store(b) }

// Interrupt fails the running call and all later ones. Any goroutine may call it.
func (w *Wire) Interrupt() {
	w.severed.Store(true)
	if w.recovery.Load() == nil {
		_ = w.socket.SetDeadline(time.Now())
	}
}

type watcher Wire

func (w *watcher) HandleCancel(ctx context.Context) {
	if b := w.borrower.Load(); b != nil {
		time.AfterFunc(2*grace, func() {
			if w.ended.Load() == &ctx && w.borrower.Load() == b {
				(*b).Cut(ctx.Err())
			}
		})
	}
	w.ended.Store(&ctx)
	if w.gentle.Load() {
		_ = w.socket.SetWriteDeadline(time.Now().Add(grace))
		_ = w.socket.SetReadDeadline(time.Now())
	} else {
		_ = w.socket.SetDeadline(time.Now())
	}
}

func (w *watcher) HandleUnwatchAfterCancel() {
	w.ended.Store(nil)
	_ = w.socket.SetDeadline(time.Time{})
}

var errRecovering = errors.New("the last statement is still being cancelled")

type writer Wire

func (w *writer) Write(p []byte) (int, error) {
	switch {
	case len(p) == 0 || p[0] == 'X': // Terminate, which pgx may send from a goroutine of its own
	case w.severed.Load():
		return 0, os.ErrDeadlineExceeded
	case w.recovery.Load() != nil:
		return 0, errRecovering
	case p[0] == 'P' && len(p) > headerSize:
		name, _, _ := bytes.Cut(p[headerSize:], []byte{0})
		w.preparing = string(name)
	default:
		w.preparing = ""
	}
	return w.out.Write(p)
}

type reader Wire

func (r *reader) Read(p []byte) (int, error) {
	w := (*Wire)(r)
	for {
		if len(w.pending) > 0 {
			n := copy(p, w.pending)
			w.pending = w.pending[n:]
			return n, nil
		}
		if w.recovery.Load() != nil {
			return 0, errRecovering
		}
		if w.severed.Load() {
			return 0, os.ErrDeadlineExceeded
		}
		if w.finishing = w.finishing && w.ended.Load() != nil; w.finishing {
			if w.frames.atBoundary() {
				w.cutShort()
				continue
			}
			p = p[:min(len(p), w.frames.next())]
		}

		n, err := w.in.Read(p)
		w.frames.advance(p[:n])
		if n > 0 && isTimeout(err) {
			err = nil // it will come again
		}
		if !isTimeout(err) || w.finishing || !w.gentle.Load() || w.ended.Load() == nil {
			return n, err
		}
		w.finishing = true
		_ = w.socket.SetReadDeadline(time.Now().Add(grace))
	}
}

func isTimeout(err error) bool {
	if err == nil {
		return false
	}
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}
