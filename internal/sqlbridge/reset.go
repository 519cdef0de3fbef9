package sqlbridge

import (
	"context"
	"database/sql/driver"
	"fmt"
	"time"
)

// reset readies the connection for this borrower, or ends the session. An error
// that matches driver.ErrBadConn means that another connection may do.
func (s *session) reset(ctx context.Context) error {
	c := s.Conn
	if _, ok := c.raw.(driver.SessionResetter); !ok {
		return nil
	}
	if c.traits.QuickReset {
		return s.resetNow(ctx)
	}
	if !c.used {
		return nil
	}

	// To its caller this is still the wait for a connection, which must end on
	// time even if the driver hangs.
	done := make(chan error, 1)
	go func() {
		ctx, b := c.bind(ctx)
		defer b.release()
		done <- s.resetNow(ctx)
	}()
	timeout := time.NewTimer(c.opts.ResetTimeout)
	defer timeout.Stop()
	var err error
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

func (s *session) resetNow(ctx context.Context) error {
	err := s.call(func() error {
		if s.Conn.raw.(driver.SessionResetter).ResetSession(ctx) != nil {
			return s.Conn.noteError(ctx, "", driver.ErrBadConn)
		}
		return nil
	})
	if err != nil {
		s.end()
	}
	return err
}
