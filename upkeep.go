package connectionpool

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/fair"
)

const (
	// A tenant that has evicted a connection waits a dial time for it to close, and at least this long.
	shortestCloseWait = 10 * time.Millisecond
	// While that close goes on, it waits this long for the next. All closes may be slow, and
	// one caller would then empty the pool.
	longestCloseWait = 5 * time.Second
	// A connection whose last loan may have left a lock is cleaned once it has been idle for this long.
	tidyAfter = 500 * time.Millisecond
	// A health check that the reserve has no room for is put off by this much.
	healthCheckDelay = time.Second

	// Callers wait for their tenant's own check or close, so that one caller does not need two
	// connections. They wait for stallDials dial times, and at least shortestStall.
	stallDials    = 4
	shortestStall = 250 * time.Millisecond
	// An idle connection has at least this long to answer a ping while callers wait.
	shortestPingTimeout = time.Second
)

type pinger interface {
	Ping(ctx context.Context) error
}

// A checkKind says why a connection is in the state Checking.
type checkKind uint8

const (
	pingWhileIdle checkKind = iota
	pingAfterLoan
	cleaning
)

// stallTime returns how long callers wait for their tenant's check or close before it dials.
func (m *manager) stallTime() time.Duration {
	return max(shortestStall, stallDials*m.policy.DialTime())
}

// pingTimeout returns how long an idle connection has to answer while callers wait.
// It needs a limit, because a connection that a NAT has dropped never answers.
func (m *manager) pingTimeout() time.Duration { return max(shortestPingTimeout, m.stallTime()) }

// checkBy has the deadlines of s checked no later than at.
func (s *slot) checkBy(at alarm.Instant) { s.tenant.manager.clock.Set(&s.alarm, at) }

// checkDeadlines acts on the deadlines of s that have come, and sets its alarm for the rest.
func (s *slot) checkDeadlines() {
	t := s.tenant
	m := t.manager
	switch stalledAt := s.since + m.stallTime(); {
	case !s.awaited:
	case stalledAt <= m.now():
		s.setAwaited(false)
		t.markChanged()
	default:
		s.checkBy(stalledAt)
	}

	switch s.state() {
	case fair.Dialing:
		s.checkDialDeadline()
	case fair.Switching:
		s.checkTaskDeadlines()
	case fair.Checking:
		s.checkTaskDeadlines()
	case fair.Idle:
		s.checkIdleDeadlines()
	case fair.InUse:
		s.checkLoanDeadlines()
	case fair.Closing:
		s.checkCloseDeadline()
	}
}

// checkTaskDeadlines gives up on a check or a switch that does not end.
func (s *slot) checkTaskDeadlines() {
	m := s.tenant.manager
	deadline, pingDeadline := s.since+m.cfg.DialTimeout, s.since+m.pingTimeout()
	if deadline <= m.now() {
		if s.state() == fair.Switching {
			s.recordNoAnswer("switch")
		}
		s.closeBroken(context.DeadlineExceeded)
		return
	}
	s.checkBy(deadline)
	switch {
	case s.state() != fair.Checking || s.check != pingWhileIdle:
	case pingDeadline > m.now():
		s.checkBy(pingDeadline)
	case m.pending > 0:
		s.closeBroken(context.DeadlineExceeded)
	default:
		s.checkBy(m.now() + m.stallTime())
	}
}

func (s *slot) checkIdleDeadlines() {
	t := s.tenant
	m := t.manager
	idleTimeoutAt, healthCheckAt := s.booking.UsedAt()+m.cfg.IdleTimeout, s.soundAt+m.cfg.HealthCheckInterval
	if idleTimeoutAt <= m.now() && t.account.Connected() <= t.minimum {
		idleTimeoutAt = forever
	}
	if s.pinger == nil {
		healthCheckAt = forever
	} else if healthCheckAt <= m.now() && !m.policy.ReserveAllows(&t.account) {
		healthCheckAt = m.now() + healthCheckDelay
	}

	tidyAt := forever
	if s.untidy {
		tidyAt = s.booking.UsedAt() + tidyAfter
	}

	switch {
	case s.expiresAt <= m.now():
		s.close(closedLifetime, nil)
	case idleTimeoutAt <= m.now():
		s.close(closedIdle, nil)
	case tidyAt <= m.now():
		s.untidy = false
		s.startCheck(s.sqlConn.Clean, pingWhileIdle)
	case healthCheckAt <= m.now():
		s.startCheck(s.pinger.Ping, pingWhileIdle)
	default:
		s.checkBy(min(s.expiresAt, idleTimeoutAt, healthCheckAt, tidyAt))
	}
}

func (s *slot) checkLoanDeadlines() {
	m := s.tenant.manager
	if s.tenant.listens() {
		return
	}
	s.watchOldResult()
	switch warnAt := s.since + m.cfg.LeakWarning; {
	case s.leakWarned:
	case warnAt <= m.now():
		s.leakWarned = true
		s.emit(eventLeak, m.now()-s.since, nil)
	default:
		s.checkBy(warnAt)
	}

	switch takeBackAt := s.since + m.cfg.MaxHoldTime; {
	case s.caller.purpose.KeepsSession():
	case takeBackAt <= m.now():
		s.takeBack(closedHeld, fmt.Errorf("%w: MaxHoldTime is %v, %d connections in use",
			ErrHoldTimeout, m.cfg.MaxHoldTime, m.counts.In(fair.InUse)))
	default:
		s.checkBy(takeBackAt)
	}
}

// checkCloseDeadline lets a tenant that waits for the place of s look for another, if the close is slow.
func (s *slot) checkCloseDeadline() {
	if s.successor == nil {
		return
	}
	m, taker := s.tenant.manager, s.successor.tenant
	wait := max(shortestCloseWait, m.policy.DialTime())
	if taker.slowEvictions > 0 {
		wait = longestCloseWait
	}
	if deadline := s.since + wait; deadline > m.now() {
		s.checkBy(deadline)
		return
	}
	m.policy.Revoke(&s.successor.booking)
	taker.slowEvictions++
	taker.markChanged()
	s.successor, s.evictedFor = nil, taker
	s.tenant.offerLast() // its other connections are likely to be slow too
}

// endSlowEviction follows the close of a connection that was evicted for t. If t waits for another close
// by now, it takes the slot that has come free instead.
func (t *tenant) endSlowEviction() {
	t.slowEvictions--
	if t.account.In(fair.Promised) == 0 {
		return
	}
	for s := range t.manager.slots.All { // a search, but only one for each slow close
		if s.successor != nil && s.successor.tenant == t {
			s.checkCloseDeadline()
		}
	}
}

// takeBack closes s while its borrower still has it.
func (s *slot) takeBack(reason closeReason, cause error) {
	s.endLoan(ending{verdict: backend.Unfit, cause: cause})
	s.close(reason, cause)
}

// closeIfUnfit closes s, which has just come back, if it must not be lent again. It reports whether it did.
func (s *slot) closeIfUnfit(end ending) bool {
	m := s.tenant.manager
	switch reason, unwanted := s.unwanted(); {
	case end.verdict == backend.Dead:
		s.closeBroken(nil)
	case end.verdict == backend.Unfit:
		if end.hookFailed {
			s.warn(eventHookFailed, end.cause)
		}
		s.close(closedDiscarded, end.cause)
	case unwanted:
		s.close(reason, nil)
	case s.expiresAt <= m.now():
		s.close(closedLifetime, nil)
	case m.fullServer.mustGiveWay(s):
		m.fullServer.gaveWay(s.tenant)
		s.close(closedEvicted, nil)
	default:
		return false
	}
	return true
}

// unwanted reports whether the pool has been told to do without s, and why.
func (s *slot) unwanted() (closeReason, bool) {
	switch t := s.tenant; {
	case t.manager.stopping:
		return closedPool, true
	case s.draining:
		return closedDrained, true
	default:
		return closedResized, t.manager.policy.OverCap() || t.account.OverMax()
	}
}

// closeBroken closes s, which is dead. Connections tend to die together. So one death has
// the tenant's idle ones pinged before they are lent, and the death of one of those has the
// rest closed. A call's third attempt then never meets a dead idle connection, even on a
// driver that cannot ping.
func (s *slot) closeBroken(cause error) {
	t, secondDeath := s.tenant, s.inDoubt()
	s.close(closedBroken, cause)
	if secondDeath {
		for other := range t.idle.All {
			if other.inDoubt() {
				other.close(closedBroken, nil)
			}
		}
	}
	t.deaths++
}

// inDoubt reports whether another of the tenant's connections has died since s was last known to be sound.
func (s *slot) inDoubt() bool { return s.deaths != s.tenant.deaths }

// needsPing reports whether s must be pinged before it is lent.
func (s *slot) needsPing() bool {
	m := s.tenant.manager
	limit := m.cfg.CheckAfterIdle
	return s.pinger != nil && limit != forever && (m.now()-s.soundAt > limit || limit == time.Nanosecond || s.inDoubt())
}

// startCheck pings or cleans s, which nobody is using.
func (s *slot) startCheck(job func(context.Context) error, kind checkKind) {
	s.check = kind
	s.enter(fair.Checking)
	s.addToLRUs()
	s.checkDeadlines()
	s.startTask(context.Background(), job, func(err error) request {
		return checkedRequest{s, err, errors.Is(err, backend.ErrHook)}
	})
}

// startTask runs job on the connection of s, on another goroutine and with the values of caller.
func (s *slot) startTask(caller context.Context, job func(context.Context) error, report func(error) request) {
	done, timeout := make(chan struct{}), s.tenant.manager.cfg.DialTimeout
	s.taskDone = done
	s.tenant.runWorker(func() error {
		defer close(done)
		ctx, cancel := workerContext(caller, s.lease.ctx, timeout)
		defer cancel()
		return job(ctx)
	}, report)
}

// checked takes the report of the check of s.
func (s *slot) checked(r checkedRequest) {
	if s.state() != fair.Checking {
		return // it was closed meanwhile
	}
	m := s.tenant.manager
	s.soundAt = m.now()
	if r.err == nil && s.check != pingWhileIdle { // both the last loan and this check have succeeded
		s.deaths = s.tenant.deaths
	}
	switch _, unwanted := s.unwanted(); {
	case r.err != nil && s.check == cleaning:
		if r.hookFailed {
			s.warn(eventHookFailed, r.err)
		}
		s.close(closedDiscarded, r.err)
	case r.err != nil:
		s.closeBroken(r.err)
	case s.check == pingWhileIdle || unwanted:
		s.offer()
	default:
		m.passOn(s)
	}
}
