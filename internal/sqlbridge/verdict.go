package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/connectionpool/connectionpool/internal/lend"
)

// worsenVerdict makes the present loan's verdict at least as bad as v.
func (c *Conn) worsenVerdict(v lend.Verdict) { c.verdict = max(c.verdict, v) }

// noteError records what err, from the driver, says of the connection, and returns it.
func (c *Conn) noteError(ctx context.Context, query string, err error) error {
	if err == nil {
		return nil
	}
	c.statements.forget(query)
	c.cancelled = ctx.Err() != nil
	switch {
	case errors.Is(err, driver.ErrBadConn):
		c.worsenVerdict(c.verdictIfLost())
	case c.opts.DiscardOnError:
		c.worsenVerdict(lend.Unfit)
	default:
		c.worsenVerdict(lend.Doubtful)
	}
	return err
}

// verdictIfLost is for a connection that an error has left unusable. Dead has the tenant's other
// connections pinged, which is pointless if the borrower's own cancellation did the damage.
func (c *Conn) verdictIfLost() lend.Verdict {
	if c.cancelled {
		return lend.Unfit
	}
	return lend.Dead
}

// endLoan puts the loan's statements back, asks the driver how it stands, and returns the final verdict.
// why is nil unless a keeper has said why the connection is unfit.
func (c *Conn) endLoan() (v lend.Verdict, why error) {
	if c.rows.Len() > 0 || c.txs.Len() > 0 {
		c.worsenVerdict(lend.Unfit)
	}
	if c.verdict >= lend.Unfit {
		return c.verdict, nil
	}
	c.statements.putAll()
	_ = c.closeDropped() // which has recorded its error in the verdict

	defer func() { c.cancelled = false }()
	verdict := c.verdict
	c.used, c.verdict = true, lend.Sound
	if c.traits.Keeper == nil {
		return c.askDriver(verdict), nil
	}
	v, why = c.traits.Keeper.EndLoan()
	switch {
	case v == lend.NeedsCleaning && !c.cancelled:
		c.cleaned = make(chan struct{})
	case v == lend.Dead && verdict == lend.Doubtful:
		v = c.verdictIfLost()
	case v == lend.Dead: // no call has failed, so its borrower has closed it
		v = lend.Unfit
	}
	return v, why
}

// askDriver returns the final verdict on a connection that has no keeper, given that of the loan's errors.
func (c *Conn) askDriver(verdict lend.Verdict) lend.Verdict {
	switch raw := c.raw.(type) {
	case driver.Validator:
		if raw.IsValid() {
			return lend.Sound
		}
		if verdict == lend.Doubtful {
			return c.verdictIfLost()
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
