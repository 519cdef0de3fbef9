package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"time"

	"github.com/connectionpool/connectionpool/internal/backend"
)

// makeReady prepares the connection for this borrower. If that fails it ends the loan, and an
// error that matches driver.ErrBadConn means that another connection may do.
func (l *loan) makeReady(ctx context.Context) (err error) {
	c := l.Conn
	var needsSetUp, mayHang bool
	err = l.call(func() error {
		needsSetUp = c.session.BeginLoan(l.Scope)
		c.statements.dropClosedByUsers()
		mayHang = c.used && c.info.SlowResume || c.statements.dropped.Len() > 0
		if mayHang {
			return nil
		}
		return l.resumeLocked(ctx)
	})
	if err == nil && mayHang {
		err = l.callInBackground(ctx, l.resumeLocked)
	}
	if err == nil && needsSetUp {
		err = l.callInBackground(ctx, l.setUp)
	}

	if errors.Is(err, backend.ErrHook) && !l.ended.Swap(true) {
		l.giveBack(backend.Unfit, err)
	} else if err != nil {
		l.end()
	}
	return err
}

// resume does what plain sql.DB does before it reuses a connection. It is for WithDB, which keeps its loans.
func (l *loan) resume(ctx context.Context) error {
	return l.call(func() error {
		ctx, b := l.Conn.bind(ctx)
		defer b.release()
		l.Conn.session.BeginLoan(l.Scope)
		return l.resumeLocked(ctx)
	})
}

func (l *loan) resumeLocked(ctx context.Context) error {
	c := l.Conn
	_ = c.closeDropped() // which has recorded its error in the verdict
	if c.session.Resume(ctx) != nil {
		return c.noteError(ctx, "", driver.ErrBadConn)
	}
	return nil
}

// checkReusable reports whether WithDB may keep its connection for another call. Like a
// plain driver, it gives up a session that has met the end of a context.
func (l *loan) checkReusable() bool {
	return !l.mustClose.Load() && l.call(func() error {
		if v, _ := l.Conn.session.EndLoan(false); v == backend.Dead || v == backend.Recovering {
			return driver.ErrBadConn
		}
		return nil
	}) == nil
}

func (l *loan) setUp(ctx context.Context) error {
	c := l.Conn
	reinterpreted, err := c.session.SetUp(ctx)
	if reinterpreted {
		c.statements.generation++
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, backend.ErrHook) && ctx.Err() == nil:
		return fmt.Errorf("%w: %w", driver.ErrBadConn, err)
	}
	return c.noteError(ctx, "", driver.ErrBadConn)
}

// callInBackground calls f on another goroutine, and discards the connection if f takes too long.
// To the caller this is still the wait for a connection, which must end on time even if the driver hangs.
func (l *loan) callInBackground(ctx context.Context, f func(context.Context) error) (err error) {
	c := l.Conn
	done := make(chan error, 1)
	go func() {
		ctx, b := c.bind(ctx)
		defer b.release()
		done <- l.call(func() error { return f(ctx) })
	}()
	timeout := time.NewTimer(c.opts.ResetTimeout)
	defer timeout.Stop()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		err = ctx.Err()
	case <-c.life.Done():
		err = l.takenBackError()
	case <-timeout.C:
		err = fmt.Errorf("connectionpool: %w: the driver's session reset hangs", c.opts.ErrResetTimeout)
	}
	l.discard()
	return err
}
