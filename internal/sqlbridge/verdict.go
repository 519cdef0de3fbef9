package sqlbridge

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/connectionpool/connectionpool/internal/backend"
)

// worsenVerdict makes the present loan's verdict at least as bad as v.
func (c *Conn) worsenVerdict(v backend.Verdict) { c.verdict = max(c.verdict, v) }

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
		c.worsenVerdict(backend.Unfit)
	default:
		c.worsenVerdict(backend.Doubtful)
	}
	return err
}

// verdictIfLost is for a connection that an error has left unusable. Dead has the tenant's other
// connections pinged, which is pointless if the borrower's own cancellation did the damage.
func (c *Conn) verdictIfLost() backend.Verdict {
	if c.cancelled {
		return backend.Unfit
	}
	return backend.Dead
}

// endLoan puts the loan's statements back, asks the session how it stands, and returns the final verdict.
// why is nil unless the session has said why the connection is unfit.
func (c *Conn) endLoan() (v backend.Verdict, why error) {
	if c.rows.Len() > 0 || c.txs.Len() > 0 {
		c.worsenVerdict(backend.Unfit)
	}
	if c.verdict >= backend.Unfit {
		return c.verdict, nil
	}
	c.statements.putAll()
	_ = c.closeDropped() // which has recorded its error in the verdict

	defer func() { c.cancelled = false }()
	verdict := c.verdict
	c.used, c.verdict = true, backend.Sound
	v, why = c.session.EndLoan(verdict == backend.Doubtful)
	switch {
	case v == backend.NeedsCleaning && !c.cancelled:
		c.cleaned = make(chan struct{})
	case v == backend.Dead && verdict == backend.Doubtful:
		v = c.verdictIfLost()
	case v == backend.Dead: // no call has failed, so its borrower has closed it
		v = backend.Unfit
	}
	return v, why
}
