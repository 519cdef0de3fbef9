package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"time"

	"github.com/connectionpool/connectionpool/internal/lend"
)

// makeReady prepares the connection for this borrower. If that fails it ends the loan, and an
// error that matches driver.ErrBadConn means that another connection may do.
func (l *loan) makeReady(ctx context.Context) (err error) {
	c := l.Conn
	needsPreparing := false
	err = l.call(func() error {
		c.opts.Loans.Begin(l.Scope, l.Epoch)
		if c.traits.Keeper == nil {
			return nil
		}
		needsPreparing = c.traits.Keeper.NeedsPreparing()
		return l.resumeLocked(ctx)
	})
	if _, resets := c.raw.(driver.SessionResetter); err == nil && resets && c.used && c.traits.Keeper == nil {
		err = l.callInBackground(ctx, l.resumeLocked)
	} else if err == nil && needsPreparing {
		err = l.callInBackground(ctx, l.prepareSession)
	}

	if errors.Is(err, lend.ErrHook) && !l.ended.Swap(true) {
		l.giveBack(lend.Unfit, err)
	} else if err != nil {
		l.end()
	}
	return err
}

// resume does what plain sql.DB does before it reuses a connection.
func (l *loan) resume(ctx context.Context) error {
	return l.call(func() error {
		ctx, b := l.Conn.bind(ctx)
		defer b.release()
		return l.resumeLocked(ctx)
	})
}

func (l *loan) resumeLocked(ctx context.Context) (err error) {
	c := l.Conn
	if c.traits.Keeper != nil {
		err = c.traits.Keeper.Resume(ctx)
	} else if raw, ok := c.raw.(driver.SessionResetter); ok {
		err = raw.ResetSession(ctx)
	}
	if err != nil {
		return c.noteError(ctx, "", driver.ErrBadConn)
	}
	return nil
}

// checkReusable reports whether a migration may keep its connection for another call. Like a
// plain driver, it gives up a session that has met the end of a context.
func (l *loan) checkReusable() bool {
	return !l.mustClose.Load() && l.call(func() error {
		c := l.Conn
		if keeper := c.traits.Keeper; keeper != nil {
			if v, _ := keeper.EndLoan(); v == lend.Dead || v == lend.Recovering {
				return driver.ErrBadConn
			}
		}
		if raw, ok := c.raw.(driver.Validator); ok && c.traits.Keeper == nil && !raw.IsValid() {
			return driver.ErrBadConn
		}
		return nil
	}) == nil
}

func (l *loan) prepareSession(ctx context.Context) error {
	c := l.Conn
	reinterpreted, err := c.traits.Keeper.PrepareSession(ctx)
	if reinterpreted {
		c.statements.generation++
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, lend.ErrHook) && ctx.Err() == nil:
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
