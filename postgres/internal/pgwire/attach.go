package pgwire

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgproto3"
)

// An Attachment puts a wire under the next connection that is made from a config.
type Attachment struct {
	latest    *Wire                // pgx may try several hosts, and each gets a wire of its own
	connected atomic.Pointer[Wire] // once it is set, the config is used only for other connections
}

// Attach changes config. guards says that the connection will have plans, so its socket must refuse writes that
// pass the wire by. Anybody can get a copy of config from the connection, and connections made
// from it then have nothing to do with the wire.
func Attach(config *pgconn.Config, guards bool) *Attachment {
	a := new(Attachment)
	buildFrontend, buildWatcher, dial := config.BuildFrontend, config.BuildContextWatcherHandler, config.DialFunc
	var largest uint64
	if limit := config.MaxProtocolMessageBodyLen; limit > 0 {
		largest = uint64(limit) + headerSize
	}
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		if w := a.connected.Load(); w != nil {
			return w.dialToCancel(ctx, dial, network, address)
		}
		socket, err := dial(ctx, network, address)
		if err != nil || ctx.Value(attempt{}) != a { // pgx may be cancelling on a host that it has given up
			return socket, err
		}
		a.latest = newWire(socket)
		if guards {
			return guardedSocket{socket, a.latest}, nil
		}
		return socket, nil
	}
	config.BuildFrontend = func(in io.Reader, out io.Writer) *pgproto3.Frontend {
		if a.connected.Load() != nil {
			return buildFrontend(in, out)
		}
		a.latest.in, a.latest.out = frameReader{from: in, largest: largest}, out
		return buildFrontend((*reader)(a.latest), (*writer)(a.latest))
	}
	config.BuildContextWatcherHandler = func(pg *pgconn.PgConn) ctxwatch.Handler {
		if a.connected.Load() != nil {
			return buildWatcher(pg)
		}
		a.latest.pg, a.latest.socket = pg, pg.Conn()
		return (*watcher)(a.latest)
	}
	return a
}

type attempt struct{}

// Context returns the context to connect with.
func (a *Attachment) Context(ctx context.Context) context.Context {
	return context.WithValue(ctx, attempt{}, a)
}

// Connected says that the connection is open, and returns its wire.
func (a *Attachment) Connected() *Wire {
	a.connected.Store(a.latest)
	a.latest.connected.Store(true)
	return a.latest
}

// Abandon follows a failure to connect.
func (a *Attachment) Abandon() {
	if a.latest != nil {
		a.latest.Abandon()
	}
}

// Explain is that of the wire, once the connection is open.
func (a *Attachment) Explain(err error) error {
	if w := a.connected.Load(); w != nil {
		return w.Explain(err)
	}
	return err
}

// ownCancel is the context key that marks the wire's own cancel requests.
type ownCancel struct{}

// dialToCancel is the dial function of a connection that is open.
func (w *Wire) dialToCancel(ctx context.Context, dial pgconn.DialFunc, network, address string) (net.Conn, error) {
	isPgxCancel := w.failed.Load() && ctx.Value(ownCancel{}) == nil && !w.cleanedUp()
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

// A guardedSocket refuses a write that the wire has not seen, while that could run outside its scope.
// It lies under TLS, since pgx binds a login to the channel only if it sees TLS itself.
type guardedSocket struct {
	net.Conn
	wire *Wire
}

var errUnseenWrite = errors.New("pgx has written past the pool, which could run a statement outside its scope: this version of the pool does not know this version of pgx")

func (g guardedSocket) Write(p []byte) (int, error) {
	if g.wire.guarded.Load() && g.wire.writers.Load() == 0 {
		return 0, g.wire.noteFailure(errUnseenWrite)
	}
	return g.Conn.Write(p)
}

// NetConn returns the socket itself, as a tls.Conn does.
func (g guardedSocket) NetConn() net.Conn { return g.Conn }

// Unguard lets any write pass until the next plan. The prelude must have succeeded.
func (w *Wire) Unguard() { w.guarded.Store(false) }

// AroundUnseen sends what must precede the next request, and calls send, in which pgx
// writes that request to the socket itself. It is not for a plan with a Scope.
func (w *Wire) AroundUnseen(send func()) error {
	w.writers.Add(1)
	defer w.writers.Add(-1)
	if front, _ := w.edit(nil); len(front) > 0 {
		if _, err := w.out.Write(front); err != nil {
			w.Interrupt()
			return err
		}
	}
	send()
	return nil
}
