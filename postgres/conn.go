package postgres

import (
	"context"
	"database/sql/driver"
	"io"
	"net"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

const (
	// DISCARD ALL, less what would break pgx's prepared statements.
	resetSQL = `CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ALL; UNLISTEN *;
		SELECT pg_catalog.pg_advisory_unlock_all(); DISCARD TEMP; DISCARD SEQUENCES`

	// A connection handed straight on has had no time to die, and is spared a system call.
	peekAfter = 200 * time.Microsecond

	goodbyeTimeout = time.Second
)

type conn struct {
	*stdlib.Conn
	pg       *pgconn.PgConn
	socket   net.Conn
	dialer   *Dialer
	details  connectionpool.Details
	replica  bool // it was read-only from the start, so that is intended
	returned time.Time
}

func newConn(raw *stdlib.Conn, d *Dialer, details connectionpool.Details) *conn {
	pg := raw.Conn().PgConn()
	return &conn{Conn: raw, pg: pg, socket: pg.Conn(), dialer: d, details: details}
}

// prime runs the hook for new sessions.
func (c *conn) prime(ctx context.Context) (err error) {
	if hook := c.dialer.afterConnect; hook != nil {
		err = hook(ctx, c.details, c.Conn.Conn())
	}
	c.replica = c.readOnly()
	return err
}

// readOnly uses settings that the server reports unasked, from version 14 on.
func (c *conn) readOnly() bool {
	return c.pg.ParameterStatus("default_transaction_read_only") == "on" || c.pg.ParameterStatus("in_hot_standby") == "on"
}

func (c *conn) Unwrap() driver.Conn { return c.Conn }

func (c *conn) Traits() sqlbridge.Traits {
	return sqlbridge.Traits{
		// pgx answers a timeout by asking the server to cancel, and closing.
		Interrupt:       func() { _ = c.socket.SetDeadline(time.Now()) },
		InterruptIsSure: true,
		QuickReset:      !c.dialer.resetSession,
	}
}

func (c *conn) IsValid() bool {
	c.returned = time.Now()
	return !c.pg.IsClosed() && !c.pg.IsBusy() && c.pg.TxStatus() == 'I' && (c.replica || !c.readOnly())
}

// ResetSession stands in for pgx's, whose pings would double the pool's checks.
func (c *conn) ResetSession(ctx context.Context) error {
	// A server that speaks unasked is saying goodbye.
	if c.pg.IsClosed() || time.Since(c.returned) > peekAfter && readable(c.socket) {
		return driver.ErrBadConn
	}
	if c.dialer.resetSession && (c.pg.Exec(ctx, resetSQL).Close() != nil || c.prime(ctx) != nil) {
		return driver.ErrBadConn
	}
	return nil
}

// Close returns when the server has let go of the session, so that the cap
// holds there too.
func (c *conn) Close() error {
	idle, err := c.pg.Hijack()
	if err != nil {
		// pgx is cancelling a statement, or has found the connection dead.
		err := c.Conn.Close()
		<-c.pg.CleanupDone()
		return err
	}
	// The backend keeps its socket open until it has exited. These can fail only
	// if it is gone or out of reach, and either way the session is over.
	_ = c.socket.SetDeadline(time.Now().Add(goodbyeTimeout))
	idle.Frontend.Send(&pgproto3.Terminate{})
	if idle.Frontend.Flush() == nil {
		_, _ = io.Copy(io.Discard, c.socket)
	}
	return transport(c.socket).Close()
}

// transport returns what is under TLS.
func transport(socket net.Conn) net.Conn {
	if secure, ok := socket.(interface{ NetConn() net.Conn }); ok {
		return secure.NetConn()
	}
	return socket
}
