// Package pgwire sits between pgx and its socket. It does three things that pgx has no means for.
//
// It lets a statement time out without costing the session. pgx can end a call early only
// by giving up its connection. Instead, when the context ends, the wire hands pgx the two
// messages of a failed statement, and the caller returns at once. The wire then cancels the
// statement and reads the server's real answer. The session is used again only after both
// are done, so the cancel cannot hit a later statement. See recovery.go.
//
// It sends the pool's own statements in the same write as pgx's, and hides their
// answers, so that setting a tenant's scope costs no round trip. See plan.go.
//
// And it keeps prepared statements for each scope. See statements.go.
package pgwire

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// grace is how long a message that is half sent may take once its context has ended.
const grace = 50 * time.Millisecond

// A Wire serves one connection. Only the goroutine that is using that connection may call its
// methods, unless they say otherwise. During a recovery, the recovery's goroutine owns in and editor.
type Wire struct {
	pg        *pgconn.PgConn
	socket    net.Conn
	transport net.Conn // what is under TLS
	in        frameReader
	out       io.Writer
	life      context.Context
	end       context.CancelFunc

	editor
	record    *bytes.Buffer // or nil
	forPgx    []byte        // what pgx reads before anything else
	preparing string        // the statement that the last write named, if it began with a Parse

	swallowing bool // see Swallow

	writers       atomic.Int32 // how many writes the wire vouches for
	connected     atomic.Bool  // the login is over
	failed        atomic.Bool  // pgx has been given an error of the socket's
	cancelDialed  atomic.Bool  // pgx has dialed for the cancel request that follows such an error
	sparesSession atomic.Bool
	severed       atomic.Bool
	ended         atomic.Pointer[context.Context] // the context that pgx watches, once it has ended
	recovery      atomic.Pointer[recovery]
	borrower      atomic.Pointer[Borrower]
}

// A Borrower is told when it has left a result unread past the end of its context.
type Borrower interface{ Abort(cause error) }

func newWire(transport net.Conn) *Wire {
	w := &Wire{transport: transport}
	w.life, w.end = context.WithCancel(context.Background())
	w.init()
	return w
}

// Run runs steps in one round trip, apart from the plan, and returns the rows of those that are Reading.
// All but DiscardAll must stand between Begin and its end: PostgreSQL 18 would leave them in an open transaction.
func (w *Wire) Run(ctx context.Context, steps ...Step) ([][][]byte, error) {
	plan := w.plan
	defer func() { w.plan, w.rows = plan, nil }()
	w.plan = Plan{Prelude: steps}
	w.SpareSession(false)
	err := w.pg.Ping(ctx)
	return w.rows, err
}

// Swallow calls send, in which pgx sends one simple query or closes one statement. The wire says that this is done, and sends nothing yet.
func (w *Wire) Swallow(send func() error) error {
	w.swallowing = true
	defer func() { w.swallowing = false }()
	return send()
}

// Shrink drops the buffers that one large message has grown, so that an idle session does not keep them.
func (w *Wire) Shrink() {
	if len(w.forPgx) == 0 {
		w.forPgx = nil
		w.in.shrink()
	}
	w.shrinkRequest()
}

// SpareSession says whether the session is kept when a context ends. It must be off
// unless every error goes through Explain, and Recover precedes every call.
func (w *Wire) SpareSession(spare bool) { w.sparesSession.Store(spare) }

// SetBorrower may be given nil.
func (w *Wire) SetBorrower(b *Borrower) { w.borrower.Store(b) }

// Record has what pgx sends copied to b, until it is given nil.
func (w *Wire) Record(b *bytes.Buffer) { w.record = b }

// HasUnread reports whether the server has sent something that pgx has not seen. It does not wait.
func (w *Wire) HasUnread() bool { return w.HasBuffered() || readable(w.transport) }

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

// Interrupted reports whether the wire fails all calls.
func (w *Wire) Interrupted() bool { return w.severed.Load() }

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
func (wr *writer) Write(request []byte) (n int, err error) {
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
		if sent, err = w.take(request); sent == nil && err == nil {
			return len(request), nil
		}
	}
	if err == nil {
		n, err = w.write(sent)
	}
	if err != nil {
		return min(n, len(request)), w.noteFailure(err) // pgx takes 0 to mean that nothing was sent
	}
	return len(request), nil
}

// take returns what to send for a request, or nil if the wire has answered it.
func (w *Wire) take(request []byte) ([]byte, error) {
	w.failed.Store(false) // pgx has got over it, as after a wait for a notification
	w.preparing = ""
	if w.record != nil {
		w.record.Write(request)
	}
	answer := w.answerAlone(request)
	if w.swallowing {
		answer = w.swallow(request)
	}
	switch {
	case answer != nil && len(w.forPgx) == 0:
		w.forPgx, w.made = answer, answer
		return nil, nil
	case answer != nil:
		w.forPgx = slices.Concat(w.forPgx, answer)
		return nil, nil
	case request[0] == parse && len(request) > headerSize:
		name, _, _ := message(request).twoStrings()
		w.preparing = string(name)
	}
	return w.edit(request)
}

func (w *Wire) write(p []byte) (int, error) {
	w.writers.Add(1)
	defer w.writers.Add(-1)
	return w.out.Write(p)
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
		return w.relay(m)
	case isTimeout(err) && w.sparesSession.Load() && w.ended.Load() != nil:
		w.startRecovery()
		return cancelled, nil
	}
	return nil, err
}

// relay returns what pgx is to see of m, and sends what the editor has to say to it.
func (w *Wire) relay(m message) (visible message, err error) {
	visible, reply := w.filter(m)
	if reply == nil {
		return visible, nil
	}
	_ = w.socket.SetWriteDeadline(time.Time{})
	if len(reply) <= bufferSize {
		_, err = w.write(reply)
		return visible, err
	}
	// The server may answer the start of a long request before it takes the rest.
	go func(reply []byte) {
		if _, err := w.write(reply); err != nil {
			w.Interrupt()
		}
	}(slices.Clone(reply))
	return visible, nil
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[net.Error](err)
	return ok && netErr.Timeout()
}
