package connectionpool

import (
	"context"
	"fmt"
	"time"
)

type pinger interface {
	Ping(ctx context.Context) error
}

// tend acts on those of c's deadlines that have come, and sets its alarm for the rest.
func (s *scheduler[K, C]) tend(c *slot[K, C]) {
	if c.rationed && s.due(&c.alarm, c.since+hungAfter*s.pace.unit()) {
		s.setRationed(c, false)
	}
	if c.awaited && s.due(&c.alarm, c.since+s.stallTime()) {
		c.setAwaited(false)
		s.disinherit(c)
		s.touch(c.tenant)
	}

	switch c.state {
	case dialing:
		s.tendDial(c)
	case idle:
		s.tendIdle(c)
	case checking:
		if s.due(&c.alarm, c.since+s.cfg.DialTimeout) {
			s.closeBroken(c, context.DeadlineExceeded)
		}
	case inUse:
		s.tendLoan(c)
	}
}

func (s *scheduler[K, C]) tendIdle(c *slot[K, C]) {
	t := c.tenant
	switch {
	case s.due(&c.alarm, c.expiresAt):
		s.close(c, closedLifetime, nil)
	case s.due(&c.alarm, c.usedAt+s.cfg.IdleTimeout) && t.connected() > t.minimum:
		s.close(c, closedIdle, nil)
	case c.pinger != nil && s.due(&c.alarm, c.soundAt+s.cfg.HealthCheckInterval):
		s.check(c)
	}
}

func (s *scheduler[K, C]) tendLoan(c *slot[K, C]) {
	if !c.overdue && s.due(&c.alarm, c.since+s.cfg.LeakWarning) {
		c.overdue = true
		s.emitFor(c, eventLeak, s.now-c.since, nil)
	}
	if s.due(&c.alarm, c.since+s.cfg.MaxHoldTime) {
		s.takeBack(c, closedHeld, fmt.Errorf("%w: MaxHoldTime is %v, %d connections in use",
			ErrHoldTimeout, s.cfg.MaxHoldTime, s.in[inUse]))
	}
}

// takeBack closes c under its holder.
func (s *scheduler[K, C]) takeBack(c *slot[K, C], reason closeReason, cause error) {
	s.emitFor(c, eventReturn, s.now-c.since, cause)
	s.close(c, reason, cause)
}

// retire closes c, which has just come back, if it must not be lent again.
func (s *scheduler[K, C]) retire(c *slot[K, C], v verdict) bool {
	switch reason, unwanted := s.unwanted(c); {
	case v == dead:
		s.closeBroken(c, nil)
	case v == unfit:
		s.close(c, closedDiscarded, nil)
	case unwanted:
		s.close(c, reason, nil)
	case s.now >= c.expiresAt:
		s.close(c, closedLifetime, nil)
	case s.giveWay(c.tenant):
		s.close(c, closedEvicted, nil)
	default:
		return false
	}
	return true
}

// unwanted reports whether the pool has been told to do without c.
func (s *scheduler[K, C]) unwanted(c *slot[K, C]) (closeReason, bool) {
	switch {
	case s.stopping:
		return closedPool, true
	case c.draining:
		return closedDrained, true
	}
	return closedResized, s.overCap()
}

func (s *scheduler[K, C]) overCap() bool { return s.open-s.in[closing] > s.cfg.MaxConnections }

// closeBroken closes c, which is dead. Connections tend to die together, so one
// death has the tenant's idle ones checked before they are lent, and the death
// of one of those has the rest closed. A call's third attempt thus never meets
// a dead idle connection, even on a driver that cannot ping.
func (s *scheduler[K, C]) closeBroken(c *slot[K, C], cause error) {
	t, second := c.tenant, c.suspect()
	s.close(c, closedBroken, cause)
	if second {
		for other := range t.parked.All {
			if other.suspect() {
				s.close(other, closedBroken, nil)
			}
		}
	}
	t.breaks++
}

// suspect reports whether another of the tenant's connections has died since c was last used.
func (c *slot[K, C]) suspect() bool { return c.breaks != c.tenant.breaks }

func (s *scheduler[K, C]) needsCheck(c *slot[K, C]) bool {
	limit := s.cfg.CheckAfterIdle
	return c.pinger != nil && limit != forever &&
		(s.now-c.soundAt > limit || limit == time.Nanosecond || c.suspect())
}

// check pings c, which nobody is using.
func (s *scheduler[K, C]) check(c *slot[K, C]) {
	s.enter(c, checking)
	s.lru.add(c)
	s.tend(c)

	pinged, timeout := make(chan struct{}), s.cfg.DialTimeout
	c.pinged = pinged
	s.work(c.tenant.key, func() error {
		defer close(pinged)
		ctx, cancel := withTimeout(c.ctx, timeout)
		defer cancel()
		return c.pinger.Ping(ctx)
	}, func(err error) request[K, C] { return checkedRequest[K, C]{c, err} })
}

func (s *scheduler[K, C]) checked(c *slot[K, C], err error) {
	switch {
	case c.state != checking: // it was closed meanwhile
	case err != nil:
		s.closeBroken(c, err)
	default:
		c.soundAt = s.now
		s.offer(c)
	}
}

// stallTime is how long a check or a close may take before nobody waits for it.
func (s *scheduler[K, C]) stallTime() time.Duration {
	return max(250*time.Millisecond, 4*s.pace.unit())
}
