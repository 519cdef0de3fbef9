package pgxcompat

import (
	"cmp"
	"context"
	"net"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgproto3"
)

// ErrTimeout is pgx's error for a deadline, which [pgconn.Timeout] knows. Its type
// is private, so it is had by letting pgx time out on a pipe. If that fails, it is the context's error.
var ErrTimeout = func() error {
	near, far := net.Pipe()
	defer near.Close()
	defer far.Close()
	pg, err := pgconn.Construct(&pgconn.HijackedConn{Conn: near, Config: &pgconn.Config{
		BuildFrontend: pgproto3.NewFrontend,
		BuildContextWatcherHandler: func(*pgconn.PgConn) ctxwatch.Handler {
			return &pgconn.DeadlineContextWatcherHandler{Conn: near}
		},
	}})
	if err != nil || near.SetDeadline(time.Unix(1, 0)) != nil {
		return context.DeadlineExceeded
	}
	return cmp.Or(pg.WaitForNotification(justEnded{context.Background()}), context.DeadlineExceeded)
}()

// justEnded looks to pgx as if its deadline had passed during the call.
type justEnded struct{ context.Context }

func (justEnded) Err() error { return context.DeadlineExceeded }
