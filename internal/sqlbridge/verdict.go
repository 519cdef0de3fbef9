package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/connectionpool/connectionpool/internal/lend"
)

type Verdict = lend.Verdict

const (
	Sound    = lend.Sound
	Doubtful = lend.Doubtful
	Unfit    = lend.Unfit
	Dead     = lend.Dead
)

// judge records v, unless the session has seen worse.
func (c *Conn) judge(v Verdict) { c.verdict = max(c.verdict, v) }

// noteError records what err, from the driver, says of the connection, and returns it.
func (c *Conn) noteError(ctx context.Context, query string, err error) error {
	if err == nil {
		return nil
	}
	c.statements.forget(query)
	c.cancelled = ctx.Err() != nil
	switch {
	case errors.Is(err, driver.ErrBadConn):
		c.judge(c.lost())
	case c.opts.DiscardOnError:
		c.judge(Unfit)
	default:
		c.judge(Doubtful)
	}
	return err
}

// lost is the verdict on a connection that an error has left unusable. If its
// own borrower's cancellation did that, the tenant's others are not in doubt.
func (c *Conn) lost() Verdict {
	if c.cancelled {
		return Unfit
	}
	return Dead
}

// settle tidies up after a session, and gives the final verdict.
func (c *Conn) settle() Verdict {
	if c.rows.Len() > 0 || c.txs.Len() > 0 {
		c.judge(Unfit)
	}
	if c.verdict >= Unfit {
		return c.verdict
	}
	c.statements.putAll()
	_ = c.trim() // which has judged its error

	verdict := c.verdict
	c.used, c.verdict = true, Sound
	switch raw := c.raw.(type) {
	case driver.Validator:
		if raw.IsValid() {
			return Sound
		}
		if verdict == Doubtful {
			return c.lost()
		}
		return Unfit
	case driver.Pinger, driver.SessionResetter:
		return verdict
	}
	if verdict == Doubtful {
		return Unfit // the driver has no way to show that it is sound
	}
	return Sound
}
