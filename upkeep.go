package connectionpool

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/connectionpool/connectionpool/internal/lend"
)

const (
	// An evictor waits at least this long for a close before it looks for another slot.
	shortestCloseWait = 10 * time.Millisecond
	// retryAfter is how long something is put off that others are in the way of.
	retryAfter = time.Second
)

type pinger interface {
	Ping(ctx context.Context) error
}

// An occasion is why a connection is being checked.
type occasion uint8

const (
	whileIdle occasion = iota
	afterDoubtfulLoan
	afterUntidyLoan
)

// stallTime is how long callers wait for their tenant's check or close before it
// dials, so that one caller does not need two connections.
func (s *core) stallTime() time.Duration { return max(250*time.Millisecond, 4*s.policy.UsualDial()) }

// pingPatience is how long an idle connection has to answer while callers wait.
// A link that forgets connections does not refuse them: it says nothing.
func (s *core) pingPatience() time.Duration { return max(time.Second, s.stallTime()) }

// tend acts on those of c's deadlines that have come, and sets its alarm for the rest.
func (c *slot) tend() {
	t := c.tenant
	s := t.core
	if c.awaited && c.reached(c.since+s.stallTime()) {
		c.setAwaited(false)
		t.touch()
	}

	if c.state != closing && c.move.Counted() && c.reached(c.since+s.policy.Turn(c.move.Lane())) {
		c.move.Discount() // a dial or a switch that hangs must not hold up others
		t.touch()
	}

	switch c.state {
	case dialing:
		c.tendDial()
	case idle:
		c.tendIdle()
	case inUse:
		c.tendLoan()
	case checking, switching:
		if c.reached(c.since + s.cfg.DialTimeout) {
			c.giveUpErrand()
		} else if c.state == checking && c.occasion == whileIdle && c.reached(c.since+s.pingPatience()) {
			if s.pending > 0 {
				c.closeBroken(context.DeadlineExceeded)
			} else {
				s.clock.Set(&c.alarm, s.clock.Now()+s.stallTime())
			}
		}
	case closing:
		if c.heir != nil && c.reached(c.since+max(shortestCloseWait, s.policy.UsualDial())) {
			c.overdue = true
			s.policy.Revoked(&c.disinherit().account)
			c.move.Discount()
			t.setSlow(s.clock.Now() + retryAfter)
		}
	}
}

func (c *slot) giveUpErrand() {
	if c.state == switching {
		c.failed(fmt.Errorf("no answer to a switch within %v: %w", c.tenant.core.cfg.DialTimeout, context.DeadlineExceeded), nil)
	}
	c.closeBroken(context.DeadlineExceeded)
}

func (c *slot) tendIdle() {
	t := c.tenant
	s := t.core
	switch {
	case c.reached(c.expiresAt):
		c.close(closedLifetime, nil)
	case c.reached(c.usedAt+s.cfg.IdleTimeout) && t.connected() > t.minimum:
		c.close(closedIdle, nil)
	case c.pinger == nil || !c.reached(c.soundAt+s.cfg.HealthCheckInterval):
	case t.mayWork(nil):
		c.check(c.pinger.Ping, whileIdle)
	default:
		s.clock.Set(&c.alarm, s.clock.Now()+retryAfter)
	}
}

func (c *slot) tendLoan() {
	s := c.tenant.core
	if !c.overdue && c.reached(c.since+s.cfg.LeakWarning) {
		c.overdue = true
		c.emit(eventLeak, s.clock.Now()-c.since, nil)
	}
	if !c.caller.exempt && c.reached(c.since+s.cfg.MaxHoldTime) {
		c.takeBack(closedHeld, fmt.Errorf("%w: MaxHoldTime is %v, %d connections in use",
			ErrHoldTimeout, s.cfg.MaxHoldTime, s.in[inUse]))
	}
}

// takeBack closes c under its holder.
func (c *slot) takeBack(reason closeReason, cause error) {
	c.emit(eventReturn, c.tenant.core.clock.Now()-c.since, cause)
	c.close(reason, cause)
}

// retire closes c, which has just come back, if it must not be lent again.
func (c *slot) retire(v lend.Verdict, cause error) bool {
	t := c.tenant
	switch reason, unwanted := c.unwanted(); {
	case v == lend.Dead:
		c.closeBroken(nil)
	case v == lend.Unfit:
		if cause != nil {
			c.emit(eventHookFailed, 0, cause)
		}
		c.close(closedDiscarded, nil)
	case unwanted:
		c.close(reason, nil)
	case t.core.clock.Now() >= c.expiresAt:
		c.close(closedLifetime, nil)
	case t.core.full.giveWay(t):
		c.close(closedEvicted, nil)
	default:
		return false
	}
	return true
}

// unwanted reports whether the pool has been told to do without c.
func (c *slot) unwanted() (closeReason, bool) {
	switch t := c.tenant; {
	case t.core.stopping:
		return closedPool, true
	case c.draining:
		return closedDrained, true
	default:
		return closedResized, t.core.overCap() || t.overMax()
	}
}

func (s *core) overCap() bool { return s.open-s.in[closing] > s.policy.Cap }

// closeBroken closes c, which is dead. Connections tend to die together, so one
// death has the tenant's idle ones checked before they are lent, and the death
// of one of those has the rest closed. A call's third attempt thus never meets
// a dead idle connection, even on a driver that cannot ping.
func (c *slot) closeBroken(cause error) {
	t, second := c.tenant, c.suspect()
	c.close(closedBroken, cause)
	if second {
		for other := range t.parked.All {
			if other.suspect() {
				other.close(closedBroken, nil)
			}
		}
	}
	t.breaks++
}

// suspect reports whether another of the tenant's connections has died since c was last used.
func (c *slot) suspect() bool { return c.breaks != c.tenant.breaks }

func (c *slot) needsCheck() bool {
	s := c.tenant.core
	limit := s.cfg.CheckAfterIdle
	return c.pinger != nil && limit != forever && (s.clock.Now()-c.soundAt > limit || limit == time.Nanosecond || c.suspect())
}

// check runs a ping or a tidying on c, which nobody is using.
func (c *slot) check(job func(context.Context) error, why occasion) {
	c.occasion = why
	c.enter(checking)
	c.file()
	c.tend()
	c.runErrand(context.Background(), job, func(err error) request {
		return checkedRequest{c, why, err, errors.Is(err, lend.ErrHook)}
	})
}

// runErrand runs job on c's connection, with the values of caller.
func (c *slot) runErrand(caller context.Context, job func(context.Context) error, report func(error) request) {
	done, timeout := make(chan struct{}), c.tenant.core.cfg.DialTimeout
	c.errand = done
	c.tenant.work(func() error {
		defer close(done)
		ctx, cancel := onBehalf(caller, c.loan.ctx, timeout)
		defer cancel()
		return job(ctx)
	}, report)
}

func (c *slot) checked(r checkedRequest) {
	if c.state != checking {
		return // it was closed meanwhile
	}
	s := c.tenant.core
	c.soundAt = s.clock.Now()
	switch _, unwanted := c.unwanted(); {
	case r.err != nil && r.occasion == afterUntidyLoan:
		if r.hookFailed {
			c.emit(eventHookFailed, 0, r.err)
		}
		c.close(closedDiscarded, r.err)
	case r.err != nil:
		c.closeBroken(r.err)
	case r.occasion == whileIdle || unwanted:
		c.offer()
	default:
		s.passOn(c)
	}
}
