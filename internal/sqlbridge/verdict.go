package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/connectionpool/connectionpool/internal/lend"
)

// judge records v, unless the session has seen worse.
func (c *Conn) judge(v lend.Verdict) { c.verdict = max(c.verdict, v) }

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
		c.judge(lend.Unfit)
	default:
		c.judge(lend.Doubtful)
	}
	return err
}

// lost is the verdict on a connection that an error has left unusable. If its
// own borrower's cancellation did that, the tenant's others are not in doubt.
func (c *Conn) lost() lend.Verdict {
	if c.cancelled {
		return lend.Unfit
	}
	return lend.Dead
}

// settle tidies up after a session, and gives the final verdict.
func (c *Conn) settle() lend.Verdict {
	if c.rows.Len() > 0 || c.txs.Len() > 0 {
		c.judge(lend.Unfit)
	}
	if c.verdict >= lend.Unfit {
		return c.verdict
	}
	c.statements.putAll()
	_ = c.trim() // which has judged its error

	defer func() { c.cancelled = false }()
	verdict := c.verdict
	c.used, c.verdict = true, lend.Sound
	if keeper := c.traits.Keeper; keeper != nil {
		switch keeper.Condition() {
		case Clean:
			return lend.Sound
		case Cluttered:
			if !c.cancelled {
				c.tidied = make(chan struct{})
			}
			return lend.NeedsCleaning
		case Recovering:
			return lend.NeedsCleaning
		case Lost:
			if verdict == lend.Doubtful {
				return c.lost()
			}
		}
		return lend.Unfit
	}
	switch raw := c.raw.(type) {
	case driver.Validator:
		if raw.IsValid() {
			return lend.Sound
		}
		if verdict == lend.Doubtful {
			return c.lost()
		}
		return lend.Unfit
	case driver.Pinger, driver.SessionResetter:
		return verdict
	}
	if verdict == lend.Doubtful {
		return lend.Unfit // the driver has no way to show that it is sound
	}
	return lend.Sound
}
