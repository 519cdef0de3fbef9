package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"time"

	"github.com/connectionpool/connectionpool/internal/lend"
)

// ready prepares the connection for this borrower, or ends the session. An error
// that matches driver.ErrBadConn means that another connection may do.
func (s *session) ready(ctx context.Context) (err error) {
	c := s.Conn
	needsPrime := false
	err = s.call(func() error {
		if c.traits.StartLoan != nil {
			c.traits.StartLoan(s.Scope)
		}
		if c.traits.Keeper == nil {
			return nil
		}
		needsPrime = c.traits.Keeper.NeedsPrime()
		return s.resumeLocked(ctx)
	})
	if _, resets := c.raw.(driver.SessionResetter); err == nil && resets && c.used && c.traits.Keeper == nil {
		err = s.aside(ctx, s.resumeLocked)
	} else if err == nil && needsPrime {
		err = s.aside(ctx, s.prime)
	}

	if errors.Is(err, lend.ErrHook) && !s.ended.Swap(true) {
		s.giveBack(lend.Unfit, err)
	} else if err != nil {
		s.end()
	}
	return err
}

// resume does what plain sql.DB does before it reuses a connection.
func (s *session) resume(ctx context.Context) error {
	return s.call(func() error {
		ctx, b := s.Conn.bind(ctx)
		defer b.release()
		return s.resumeLocked(ctx)
	})
}

func (s *session) resumeLocked(ctx context.Context) (err error) {
	c := s.Conn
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

// valid asks what plain sql.DB asks after it has used a connection. Like a plain driver, it
// gives up a session that has met the end of a context.
func (s *session) valid() bool {
	return !s.condemned.Load() && s.call(func() error {
		c := s.Conn
		if keeper := c.traits.Keeper; keeper != nil {
			if condition := keeper.Condition(); condition == Lost || condition == Recovering {
				return driver.ErrBadConn
			}
		}
		if raw, ok := c.raw.(driver.Validator); ok && c.traits.Keeper == nil && !raw.IsValid() {
			return driver.ErrBadConn
		}
		return nil
	}) == nil
}

func (s *session) prime(ctx context.Context) error {
	c := s.Conn
	reinterpreted, err := c.traits.Keeper.Prime(ctx)
	if reinterpreted {
		c.statements.era++
	}
	switch {
	case err == nil:
		return nil
	case errors.Is(err, lend.ErrHook) && ctx.Err() == nil:
		return fmt.Errorf("%w: %w", driver.ErrBadConn, err)
	}
	return c.noteError(ctx, "", driver.ErrBadConn)
}

// aside calls f on another goroutine. To the caller this is still the wait for a
// connection, which must end on time even if the driver hangs.
func (s *session) aside(ctx context.Context, f func(context.Context) error) (err error) {
	c := s.Conn
	done := make(chan error, 1)
	go func() {
		ctx, b := c.bind(ctx)
		defer b.release()
		done <- s.call(func() error { return f(ctx) })
	}()
	timeout := time.NewTimer(c.opts.ResetTimeout)
	defer timeout.Stop()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		err = ctx.Err()
	case <-c.life.Done():
		err = s.cutError()
	case <-timeout.C:
		err = fmt.Errorf("connectionpool: %w: the driver's session reset hangs", c.opts.ErrResetTimeout)
	}
	s.discard()
	return err
}
