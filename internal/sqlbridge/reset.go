package sqlbridge

import (
	"context"
	"database/sql/driver"
	"fmt"
	"time"
)

// reset readies the connection for this borrower, or ends the session. An error
// that matches driver.ErrBadConn means that another connection may do.
func (s *session) reset(ctx context.Context) (err error) {
	c := s.Conn
	switch _, can := c.raw.(driver.SessionResetter); {
	case !can:
	case c.traits.QuickReset:
		err = s.resetNow(ctx)
	case c.used:
		err = s.resetAside(ctx)
	}
	if err != nil {
		s.end()
	}
	return err
}

func (s *session) resetNow(ctx context.Context) error {
	return s.call(func() error {
		if s.Conn.raw.(driver.SessionResetter).ResetSession(ctx) != nil {
			return s.Conn.noteError(ctx, "", driver.ErrBadConn)
		}
		return nil
	})
}

// resetAside resets on another goroutine. To the caller this is still the wait
// for a connection, which must end on time even if the driver hangs.
func (s *session) resetAside(ctx context.Context) (err error) {
	c := s.Conn
	done := make(chan error, 1)
	go func() {
		ctx, b := c.bind(ctx)
		defer b.release()
		done <- s.resetNow(ctx)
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
