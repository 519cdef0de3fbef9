package connectionpool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

const (
	// dialGrace is how long after DialTimeout a dial may still report its own error.
	dialGrace = 50 * time.Millisecond
	// A connection's lifetime is cut by up to 1/lifetimeJitter, so that those opened together expire apart.
	lifetimeJitter = 5
)

// startDial opens the connection of s, which the policy has booked as dialing.
func (s *slot) startDial() {
	t := s.tenant
	m := t.manager
	m.lastConnID++
	s.id, s.since = m.lastConnID, m.now()
	s.lease = &leaseState{inbox: m.inbox, slot: s}
	s.lease.ctx, s.cancel = context.WithCancelCause(context.Background())
	m.slots.PushBack(&s.allLink)
	t.slots.PushBack(&s.tenantLink)
	t.counters.add(dials, 1)
	s.checkDeadlines()

	dial, name, callerCtx, timeout := m.dial, t.name, s.caller.ctx, m.cfg.DialTimeout
	var conn io.Closer
	t.runWorker(func() (err error) {
		ctx, cancel := workerContext(callerCtx, s.lease.ctx, timeout)
		defer cancel()
		conn, err = dial(ctx, name)
		if err == nil && conn == nil {
			return backend.ErrNoConn
		}
		if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
			return fmt.Errorf("no answer to a dial within DialTimeout, which is %v: %w", timeout, err)
		}
		return err
	}, func(err error) request {
		r := dialedRequest{slot: s, conn: conn, failure: classify(err)}
		if session, ok := conn.(*sqlbridge.Conn); ok && err == nil {
			r.refusal = classify(name.details().withoutPassword(session.Info().Refusal))
		}
		return r
	})
}

// workerContext returns a context that has the values of caller, and ends with life or after
// timeout. It does not end with the caller, because the next caller can use the work.
//
// The values are added last. The runtime may keep a stopped timer until it was due,
// and a timer made from the caller's context would keep that context alive.
func workerContext(caller, life context.Context, timeout time.Duration) (ctx context.Context, cancel context.CancelFunc) {
	if timeout == forever {
		ctx, cancel = context.WithCancel(life)
	} else {
		ctx, cancel = context.WithTimeout(life, timeout)
	}
	return sqlbridge.WithValuesOf(ctx, caller), cancel
}

// dialed takes the report of the dial of s.
func (s *slot) dialed(r dialedRequest) {
	t := s.tenant
	m := t.manager
	took := m.now() - s.since
	s.emit(eventDial, took, cmp.Or(r.failure.err, r.refusal.err))
	s.caller = caller{}
	t.counters.add(dialTime, int64(took))
	if r.failure.err != nil {
		t.counters.add(dialErrors, 1)
		if !s.draining && !s.dialIsLate {
			s.recordFailure(r.failure)
		}
		s.free()
		return
	}

	s.lease.conn = r.conn
	s.pinger, _ = r.conn.(pinger)
	s.sqlConn, _ = r.conn.(*sqlbridge.Conn)
	if s.dialedInMigration {
		s.sqlConn.NoteMigration()
	}
	if warning := s.info().Warning; warning != nil {
		s.emit(eventCannotSwitch, 0, warning)
	}
	if r.refusal.err != nil {
		t.counters.add(dialErrors, 1)
		s.recordFailure(r.refusal)
		s.disown()
	} else {
		t.failures.clear()
	}
	m.policy.Dialed(&s.booking, took, s.info().CanSwitch)
	s.soundAt, s.deaths = m.now(), s.tenant.deaths
	s.expiresAt = m.now() + m.cfg.MaxLifetime - rand.N(m.cfg.MaxLifetime/lifetimeJitter+1)
	s.offer()
}

// checkDialDeadline fails a dial that ignores its deadline, so that callers need not
// wait for it. Its slot stays taken, and a connection that comes late is kept.
func (s *slot) checkDialDeadline() {
	m := s.tenant.manager
	switch deadline := s.since + m.cfg.DialTimeout + dialGrace; {
	case s.dialIsLate || s.draining:
	case deadline <= m.now():
		s.dialIsLate = true
		s.recordNoAnswer("dial")
	default:
		s.checkBy(deadline)
	}
}

// recordNoAnswer records that the dial or the switch of s has run out of time.
func (s *slot) recordNoAnswer(to string) {
	err := fmt.Errorf("no answer to a %s within DialTimeout, which is %v: %w", to, s.tenant.manager.cfg.DialTimeout, context.DeadlineExceeded)
	s.recordFailure(failure{err: err, cause: serverUnavailable})
}
