package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/backoff"
	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/pgconfig"
)

const (
	// A listener pings after this much silence, and gives the server as long to answer.
	listenerPatience = 3 * time.Second
	// longestRetry bounds the time between a listener's tries to connect.
	longestRetry, longestRetryIfRefused = 500 * time.Millisecond, 3 * time.Second
)

// A refusedError is the answer of a server that is up, but does not allow LISTEN.
type refusedError struct{ *pgconn.PgError }

func (e refusedError) Error() string {
	return "postgres: the server refuses to listen, as a standby does: " + e.PgError.Error()
}
func (e refusedError) Unwrap() error { return e.PgError }

// Listen listens on channels in the database of d, and calls notified with each notification. The names are used as typed.
// It runs until ctx ends or the pool closes. Its error then matches ctx's or [connectionpool.ErrPoolClosed], and says why
// it was not listening, if it was not. Behind a pooler it fails at once, and so it does on a standby, unless it has
// been listening before or the pool has WaitForServer. It then goes on trying, and a warning says why.
//
// It notices a dead link within 6 s, and connects again. It steps aside for a pause, a suspension or a drain, and comes
// back where the tenant then is. Notifications can be missed meanwhile, so listening, which may be nil, is called each
// time that it is listening again: catch up there. Both functions run on Listen's goroutine.
//
// It takes one slot of the cap, apart from the tenant's own MaxPerDetails. That is no leak, and Config.MaxHoldTime does not apply.
func Listen(
	ctx context.Context, p *connectionpool.ConnectionPool, d connectionpool.Details, channels []string,
	listening func(), notified func(*pgconn.Notification),
) error {
	statement, err := listenStatement(channels)
	switch {
	case err != nil:
		return fmt.Errorf("postgres: %w", err)
	case notified == nil:
		return errNilFunc
	}
	db := NewDB(p, d.Auth, d.Database)
	var delay backoff.Delay
	var trouble error
	hasListened := false
	for ctx.Err() == nil {
		err := db.listenOnce(ctx, statement, notified, func() {
			delay, trouble, hasListened = backoff.Delay{}, nil, true
			if listening != nil {
				listening()
			}
		})
		for _, final := range []error{connectionpool.ErrPoolClosed, pgconfig.ErrPooler, backend.ErrPurpose, errNotPostgres, errNilPool} {
			if errors.Is(err, final) {
				return err
			}
		}
		longest := longestRetry
		if _, refused := errors.AsType[refusedError](err); refused {
			if !hasListened && !db.pool.WaitsForServer() {
				return err
			}
			longest = longestRetryIfRefused
			db.pool.Warn("a listener cannot listen, and goes on trying", d.Database, err)
		}
		if ctx.Err() == nil {
			trouble = err
		}
		_ = delay.Sleep(ctx, longest) // the loop looks at ctx
	}
	if trouble != nil {
		return fmt.Errorf("%w: it was not listening: %w", ctx.Err(), trouble)
	}
	return ctx.Err()
}

func listenStatement(channels []string) (string, error) {
	if len(channels) == 0 {
		return "", errors.New("there is no channel to listen on")
	}
	var statements []string
	for _, channel := range channels {
		if err := checkIdentifier("channel", channel); err != nil {
			return "", err
		}
		statements = append(statements, "LISTEN "+pgx.Identifier{channel}.Sanitize()) // it takes no parameter
	}
	return strings.Join(statements, "; "), nil
}

// listenOnce listens on one connection until that fails.
func (db *DB) listenOnce(ctx context.Context, statement string, notified func(*pgconn.Notification), listening func()) error {
	l, err := db.borrow(ctx, request{Stack: frames.Capture(frames.Deepest), WaitOnly: true, Purpose: backend.Listener})
	if err != nil {
		return err
	}
	defer l.direct.Abort(pgconn.ErrConnClosed)
	l.session.SetBorrower(nil) // its waits end with their context, and leave nothing unread
	patiently := func(f func(context.Context) error) (timedOut bool, err error) {
		ctx, cancel := context.WithTimeout(ctx, listenerPatience)
		defer cancel()
		err = l.call(func() error {
			if err := l.session.Before(ctx, ""); err != nil {
				return err
			}
			l.session.LeaveTimeoutsToPgx()
			return f(ctx)
		})
		return ctx.Err() != nil, err
	}
	conn := l.session.Pgx()
	if _, err := patiently(func(ctx context.Context) error { return conn.PgConn().Exec(ctx, statement).Close() }); err != nil {
		if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.SeverityUnlocalized == "ERROR" {
			return refusedError{pgErr}
		}
		return err
	}
	listening()
	for ctx.Err() == nil {
		var n *pgconn.Notification
		silent, err := patiently(func(ctx context.Context) (err error) {
			n, err = conn.WaitForNotification(ctx)
			return err
		})
		if n != nil {
			notified(n)
		} else if silent {
			_, err = patiently(conn.Ping)
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}
