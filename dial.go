package connectionpool

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

var errNilConn = errors.New("the dialer returned no connection and no error")

// dial takes a free slot for t. evicted says that a connection was closed to free it.
func (s *scheduler[K, C]) dial(t *tenant[K, C], evicted bool) {
	caller := t.nextCaller()
	c := s.newSlot(t)
	c.caller, c.evicted, c.quiet = caller, evicted, s.in[dialing] <= s.ration()
	for _, n := range s.tallies(t) {
		n.dials++
	}
	if !evicted {
		s.rotate(t)
	}
	s.setRationed(c, true)
	s.tend(c)

	dial, key, timeout := s.dialFunc, t.key, s.cfg.DialTimeout
	var conn C
	s.work(key, func() (err error) {
		// The dial belongs to the pool: if its caller leaves, the next one gets it.
		ctx, cancel := context.WithCancel(context.WithoutCancel(caller.ctx))
		defer cancel()
		defer context.AfterFunc(c.ctx, cancel)()
		ctx, stop := withTimeout(ctx, timeout)
		defer stop()

		if conn, err = dial(ctx, key); err == nil && any(conn) == nil {
			return errNilConn
		}
		return err
	}, func(err error) request[K, C] {
		return dialedRequest[K, C]{c, conn, err, errors.Is(err, ErrServerFull)}
	})
}

func withTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if timeout == forever {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, timeout)
}

func (s *scheduler[K, C]) dialed(r dialedRequest[K, C]) {
	c, t, took := r.slot, r.slot.tenant, s.now-r.slot.since
	s.emitFor(c, eventDial, took, r.err)
	c.caller = caller{}
	for _, n := range s.tallies(t) {
		n.dialTime += took
		if r.err != nil {
			n.dialErrors++
		}
	}
	if r.err != nil {
		if !c.draining && !c.overdue {
			s.dialFailed(c, r.err, r.serverFull)
		}
		s.free(c)
		return
	}

	s.recordDial(c)
	t.backoff = backoff{}
	c.conn = r.conn
	c.pinger, _ = any(r.conn).(pinger)
	c.openedAt, c.usedAt, c.soundAt, c.breaks = s.now, s.now, s.now, t.breaks
	c.expiresAt = s.now + s.cfg.MaxLifetime - rand.N(s.cfg.MaxLifetime/5+1)
	s.offer(c)
	s.checkWatches()
}

// offer finds a use for c, which a dial or a check has just shown to be sound.
func (s *scheduler[K, C]) offer(c *slot[K, C]) {
	switch reason, unwanted := s.unwanted(c); {
	case unwanted:
		s.close(c, reason, nil)
	case c.tenant.pending > 0:
		s.lend(c)
	default:
		s.park(c)
	}
}

// dialGrace is how long after DialTimeout a dial may still report its own error.
const dialGrace = 50 * time.Millisecond

// tendDial fails a dial that ignores its deadline, so that callers need not
// wait for it. Its slot stays taken, and a connection that comes late is kept.
func (s *scheduler[K, C]) tendDial(c *slot[K, C]) {
	if !c.overdue && !c.draining && s.due(&c.alarm, c.since+s.cfg.DialTimeout+dialGrace) {
		c.overdue = true
		s.dialFailed(c, fmt.Errorf("no answer within %v: %w", s.cfg.DialTimeout, context.DeadlineExceeded), false)
	}
}
