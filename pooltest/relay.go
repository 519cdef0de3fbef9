package pooltest

import (
	"context"
	"net"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/connectionpool/connectionpool/internal/backend"
)

// A relay serves one loan of a postgres.DB. pgx's connection is a concrete type that the test can reach, so nothing can stand in for
// it. Instead the loan gets a real one, the client, whose socket is a pipe. At the other end the relay plays the server:
// it passes messages on to the tenant's real connection, in turns, and makes savepoints of transactions.
type relay struct {
	session *session
	client  backend.Session
	life    context.Context
	endLife context.CancelFunc

	dialed        atomic.Bool
	serving       sync.WaitGroup
	cancelRequest atomic.Pointer[context.CancelFunc] // of the client's present request
}

func startRelay(ctx context.Context, s *session) (_ *relay, err error) {
	r := &relay{session: s}
	r.life, r.endLife = context.WithCancel(s.life)
	r.client, err = s.tx.postgres.clone(context.WithoutCancel(ctx), r.dial)
	if err != nil {
		r.endLife()
		r.serving.Wait()
		return nil, err
	}
	r.client.BeginLoan(nil)
	return r, nil
}

// dial makes the client's socket. pgx dials again only to cancel a statement.
func (r *relay) dial(context.Context, string, string) (net.Conn, error) {
	clients, ours := net.Pipe()
	if r.dialed.Swap(true) {
		go r.takeCancel(ours)
		return clients, nil
	}
	callSite := r.session.presentLoan().callSite
	r.serving.Go(func() {
		defer ours.Close()
		defer context.AfterFunc(r.life, func() { _ = ours.Close() })()
		c := newConversation(r, pgproto3.NewBackend(ours, ours), callSite)
		if c.greet() == nil {
			c.serve()
		}
	})
	return clients, nil
}

func (r *relay) takeCancel(socket net.Conn) {
	defer socket.Close()
	_, err := pgproto3.NewBackend(socket, socket).ReceiveStartupMessage()
	if cancel := r.cancelRequest.Load(); err == nil && cancel != nil {
		(*cancel)()
	}
}

// stop closes the client, and returns when its turn has ended. inUse says that its borrower may be using it.
func (r *relay) stop(inUse bool) {
	r.endLife()
	r.serving.Wait()
	if inUse {
		r.client.Info().Sever()
	} else {
		_ = r.client.Close() // which has no error to give
	}
}
