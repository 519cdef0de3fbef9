// Package pgwire sits between pgx and its socket. It does two things that pgx has no means for.
//
// It lets a statement time out without costing the session. pgx can end a call early only
// by giving up its connection. Instead, when the context ends, the wire hands pgx the two
// messages of a failed statement, and the caller returns at once. The wire then cancels the
// statement and reads the server's real answer. The session is used again only after both
// are done, so the cancel cannot hit a later statement. See recovery.go.
//
// And it sends the pool's own statements in the same write as pgx's, and hides their
// answers, so that setting a tenant's scope costs no round trip. See plan.go.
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

// grace is how long a message that is half sent may take once its context has ended.
const grace = 50 * time.Millisecond

// A Wire serves one connection. Only the goroutine that is using that connection may call its
// methods, unless they say otherwise. During a recovery, the recovery's goroutine owns in and editor.
type Wire struct {
	pg     *pgconn.PgConn
	socket net.Conn
	in     frameReader
	out    io.Writer
	life   context.Context
	end    context.CancelFunc

	editor
	record    *bytes.Buffer // or nil
	forPgx    []byte        // what pgx reads before anything else
	preparing string        // the statement that the last write named, if it began with a Parse

	connected     atomic.Bool // so any later use of its config is for another connection
	failed        atomic.Bool // pgx has been given an error of the socket's
	cancelDialed  atomic.Bool // pgx has dialed for the cancel request that follows such an error
	sparesSession atomic.Bool
	severed       atomic.Bool
	ended         atomic.Pointer[context.Context] // the context that pgx watches, once it has ended
	recovery      atomic.Pointer[recovery]
	borrower      atomic.Pointer[Borrower]
}

// A Borrower is told when it has left a result unread past the end of its context.
type Borrower interface{ Abort(cause error) }

// Attach makes config put the result between pgx and the socket of the next connection.
// Call Connected once that is open. Anybody can get a copy of config from the connection,
// and connections made from it then have nothing to do with the wire.
func Attach(config *pgconn.Config) *Wire {
	w := new(Wire)
	w.life, w.end = context.WithCancel(context.Background())
	buildFrontend, buildWatcher, dial := config.BuildFrontend, config.BuildContextWatcherHandler, config.DialFunc
	var largest uint64
	if limit := config.MaxProtocolMessageBodyLen; limit > 0 {
		largest = uint64(limit) + headerSize
	}
	config.BuildFrontend = func(in io.Reader, out io.Writer) *pgproto3.Frontend {
		if w.connected.Load() {
			return buildFrontend(in, out)
		}
		w.in, w.out = frameReader{from: in, largest: largest}, out // once for each host that is tried
		return buildFrontend((*reader)(w), (*writer)(w))
	}
	config.BuildContextWatcherHandler = func(pg *pgconn.PgConn) ctxwatch.Handler {
		if w.connected.Load() {
			return buildWatcher(pg)
		}
		w.pg, w.socket = pg, pg.Conn()
		return (*watcher)(w)
	}
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		isPgxCancel := w.connected.Load() && w.failed.Load() && ctx.Value(ownCancel{}) == nil && !w.cleanedUp()
		if !isPgxCancel || w.cancelDialed.Swap(true) {
			return dial(ctx, network, address)
		}
		// On a dead link this request would otherwise outlast Close by 15 s.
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

// ownCancel is the context key that marks the wire's own cancel requests.
type ownCancel struct{}

// Connected says that the connection is open.
func (w *Wire) Connected() { w.connected.Store(true) }

// SpareSession says whether the session is kept when a context ends. It must be off
// unless every error goes through Explain, and Recover precedes every call.
func (w *Wire) SpareSession(spare bool) { w.sparesSession.Store(spare) }

// SetBorrower may be given nil.
func (w *Wire) SetBorrower(b *Borrower) { w.borrower.Store(b) }

// Record has what pgx sends copied to b, until it is given nil.
func (w *Wire) Record(b *bytes.Buffer) { w.record = b }

// HasUnread reports whether the server has sent something that pgx has not seen. It does not wait.
func (w *Wire) HasUnread() bool { return w.HasBuffered() || readable(w.socket) }

// HasBuffered is HasUnread for what has been taken from the socket already.
func (w *Wire) HasBuffered() bool {
	return len(w.forPgx)+len(w.in.unread)+w.pg.Frontend().ReadBufferLen() > 0
}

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
				(*b).Abort(ctx.Err())
			}
		})
	}
	w.ended.Store(&ctx)
	if w.sparesSession.Load() {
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

var (
	errRecovering = errors.New("the last statement is still being cancelled")
	errTooLarge   = errors.New("the server's message is larger than MaxProtocolMessageBodyLen")
)

// noteFailure records that pgx is about to get err, unless it is nil.
func (w *Wire) noteFailure(err error) error {
	if err != nil {
		w.failed.Store(true)
	}
	return err
}

type writer Wire

// Write gets one whole request of pgx's at a time.
func (wr *writer) Write(request []byte) (int, error) {
	w := (*Wire)(wr)
	sent := request
	switch {
	case len(request) == 0 || request[0] == terminate: // which pgx may send from a goroutine of its own
	case w.severed.Load():
		return 0, w.noteFailure(os.ErrDeadlineExceeded)
	case w.recovery.Load() != nil:
		return 0, w.noteFailure(errRecovering)
	case request[0] == copyData, request[0] == copyDone, request[0] == copyFail: // sent while another goroutine reads
	case w.connected.Load():
		w.failed.Store(false) // pgx has got over it, as after a wait for a notification
		w.preparing = ""
		if request[0] == parse && len(request) > headerSize {
			name, _, _ := bytes.Cut(request[headerSize:], []byte{0})
			w.preparing = string(name)
		}
		if w.record != nil {
			w.record.Write(request)
		}
		sent = w.edit(request)
	}
	if n, err := w.out.Write(sent); err != nil {
		return min(n, len(request)), w.noteFailure(err) // pgx takes 0 to mean that nothing was sent
	}
	return len(request), nil
}

type reader Wire

// Read gives pgx only messages that have arrived whole, so its call can be ended at any moment.
func (r *reader) Read(p []byte) (n int, err error) {
	w := (*Wire)(r)
	for n < len(p) {
		if len(w.forPgx) > 0 {
			copied := copy(p[n:], w.forPgx)
			n, w.forPgx = n+copied, w.forPgx[copied:]
			continue
		}
		if n > 0 && !w.hasWholeMessage() {
			break
		}
		w.forPgx, err = w.receive()
		if err != nil {
			return n, w.noteFailure(err)
		}
	}
	return n, nil
}

func (w *Wire) hasWholeMessage() bool {
	if w.recovery.Load() != nil {
		return false
	}
	m, _ := splitMessage(w.in.unread)
	return m != nil
}

// receive takes the server's next message, and returns what pgx is to see of it.
func (w *Wire) receive() ([]byte, error) {
	switch {
	case w.recovery.Load() != nil:
		return nil, errRecovering
	case w.severed.Load():
		return nil, os.ErrDeadlineExceeded
	}
	m, err := w.in.next()
	switch {
	case err == nil:
		return w.pass(m)
	case isTimeout(err) && w.sparesSession.Load() && w.ended.Load() != nil:
		w.startRecovery()
		return cancelled, nil
	}
	return nil, err
}

// pass returns m, or nil if it is hidden, and sends what the editor has to say to it.
func (w *Wire) pass(m message) (visible message, err error) {
	show, reply := w.filter(m)
	if reply != nil {
		_ = w.socket.SetWriteDeadline(time.Time{}) // a few bytes to a server that waits for them
		_, err = w.out.Write(reply)
	}
	if show {
		visible = m
	}
	return visible, err
}

// SendPrelude sends what must precede the next request, for one that pgx will write
// to the socket itself. It is not for a plan with a Scope.
func (w *Wire) SendPrelude() error {
	if len(w.plan.Prelude) == 0 {
		return nil
	}
	_, err := w.out.Write(w.edit(nil))
	if err != nil {
		w.Interrupt()
	}
	return err
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}
