package pgwire

import (
	"io"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

const goodbyeTimeout = time.Second

// Close returns when the server has let go of the session, so that the cap holds
// there too, or when the link has been silent for too long. idle says that
// nothing but a ping can be running, which is then not waited for.
//
// The backend keeps its socket open until it has exited. So the errors here can
// mean only that it is gone or out of reach, and either way the session is over.
func (w *Wire) Close(idle bool) {
	w.Unguard()
	if w.hijacked() {
		w.end()
		return
	}
	limit := stopTimeout
	if idle {
		limit = grace
	}
	switch r := w.recovery.Load(); {
	case r != nil:
		select {
		case <-r.done:
			if r.err == nil {
				w.goodbye()
			}
		case <-time.After(limit):
		}
		w.Abandon()
		<-r.done
	case w.pg.IsClosed(): // pgx is sending one cancel, or has found the connection dead
		_ = w.cancelUntil(w.pg.CleanupDone(), limit)
	case w.pg.IsBusy():
		w.Sever()
	default:
		w.goodbye()
	}
	w.Abandon()
	if w.pg.IsClosed() {
		select {
		case <-w.pg.CleanupDone():
		case <-time.After(goodbyeTimeout):
		}
	}
}

// hijacked reports whether a borrower has taken the socket from pgx, which makes it the borrower's to close.
func (w *Wire) hijacked() bool { return w.pg.IsClosed() && !w.failed.Load() && !w.cleanedUp() }

// cleanedUp reports whether pgx has closed the socket. Any goroutine may call it.
func (w *Wire) cleanedUp() bool {
	select {
	case <-w.pg.CleanupDone():
		return true
	default:
		return false
	}
}

func (w *Wire) goodbye() {
	_ = w.socket.SetDeadline(time.Now().Add(goodbyeTimeout))
	goodbye, _ := new(pgproto3.Terminate).Encode(nil)
	if _, err := w.socket.Write(goodbye); err == nil {
		_, _ = io.Copy(io.Discard, w.socket)
	}
}

// Sever is Close for a connection that somebody may be using. It touches nothing of pgx's.
func (w *Wire) Sever() {
	defer w.Abandon()
	w.Interrupt()
	socket, gone := w.transport, make(chan struct{})
	limit := stopTimeout
	if half, ok := socket.(interface{ CloseWrite() error }); !ok || half.CloseWrite() != nil {
		limit = goodbyeTimeout // the server will not hang up
	}
	go func() {
		defer close(gone)
		for range staleDeadlines { // pgx may still set deadlines
			_ = socket.SetReadDeadline(time.Time{})
			if _, err := io.Copy(io.Discard, socket); !isTimeout(err) {
				return
			}
		}
	}()
	_ = w.cancelUntil(gone, limit)
	_ = socket.Close()
	<-gone
}

// Abandon closes the socket at once, if there is one.
func (w *Wire) Abandon() {
	w.severed.Store(true)
	w.end()
	_ = w.transport.Close()
}
