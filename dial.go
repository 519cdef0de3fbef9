package connectionpool

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/backoff"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/pace"
)

const (
	// dialGrace is how long after DialTimeout a dial may still report its own error.
	dialGrace = 50 * time.Millisecond

	longestBackoff = 5 * time.Second
	failFastAfter  = 3                // failures in a row
	failureMemory  = 10 * time.Second // after the last one
	// Anyone who can try passwords can make records, so their number is bounded.
	maxFailureRecords = 4096
)

var errNilConn = errors.New("the dialer returned no connection and no error")

// grant records that a slot is on its way to t.
func (t *tenant) grant() pace.Move {
	s := t.core
	move := s.policy.Lane(&t.account).Start()
	s.policy.Granted(&t.account, s.clock.Now())
	t.warmingLink.Remove()
	t.touch()
	return move
}

// dial takes a free slot for t. madeRoom says that a connection was closed to free it.
func (t *tenant) dial(move pace.Move, madeRoom bool) {
	caller := t.nextCaller()
	c := t.newSlot()
	c.caller, c.move, c.madeRoom = caller, move, madeRoom
	for _, n := range t.tallies {
		n.dials++
	}
	c.tend()

	dial, key, timeout := t.core.dialFunc, t.key, t.core.cfg.DialTimeout
	var conn io.Closer
	t.work(func() (err error) {
		ctx, cancel := onBehalf(caller.ctx, c.loan.ctx, timeout)
		defer cancel()
		if conn, err = dial(ctx, key); err == nil && conn == nil {
			return errNilConn
		}
		return err
	}, func(err error) request { return dialedRequest{c, conn, err, limitMet(err)} })
}

// onBehalf returns a context with a caller's values, that ends with life or
// timeout. The work belongs to the pool: if its caller leaves, the next one gets it.
func onBehalf(caller, life context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	var cancel context.CancelFunc
	ctx := context.WithoutCancel(caller)
	if timeout == forever {
		ctx, cancel = context.WithCancel(ctx)
	} else {
		ctx, cancel = context.WithTimeout(ctx, timeout)
	}
	stop := context.AfterFunc(life, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

func (c *slot) dialed(r dialedRequest) {
	t := c.tenant
	s, now := t.core, t.core.clock.Now()
	took := now - c.since
	c.emit(eventDial, took, r.err)
	c.caller = caller{}
	for _, n := range t.tallies {
		n.dialTime += took
		if r.err != nil {
			n.dialErrors++
		}
	}
	if r.err != nil {
		c.move.Discount()
		if !c.draining && !c.overdue {
			c.failed(r.err, r.limit)
		}
		c.free()
		return
	}

	c.move.Finish(took)
	t.trouble.clear()
	c.loan.conn = r.conn
	c.pinger, _ = r.conn.(pinger)
	c.session, _ = r.conn.(lend.Session)
	c.switchable = t.kin != nil && c.session.CanSwitch()
	c.openedAt, c.switchedAt, c.usedAt, c.soundAt, c.breaks = now, now, now, now, t.breaks
	c.expiresAt = now + s.cfg.MaxLifetime - rand.N(s.cfg.MaxLifetime/5+1)
	c.offer()
	s.controls.check()
}

// tendDial fails a dial that ignores its deadline, so that callers need not
// wait for it. Its slot stays taken, and a connection that comes late is kept.
func (c *slot) tendDial() {
	s := c.tenant.core
	if !c.overdue && !c.draining && c.reached(c.since+s.cfg.DialTimeout+dialGrace) {
		c.overdue = true
		c.failed(fmt.Errorf("no answer within %v: %w", s.cfg.DialTimeout, context.DeadlineExceeded), nil)
	}
}

// trouble is what a tenant's failed dials and switches have left.
type trouble struct {
	err      error // the last; nil after a success
	failures int   // in a row, other than for a full server
	delay    backoff.Delay
	triedAt  alarm.Instant // when the last began
	failedAt alarm.Instant
	retryAt  alarm.Instant

	makeRoom  *lend.Place   // a limit under which closing one of our connections may help
	fullUntil alarm.Instant // until when the tenant counts as having met a full server
}

func (tr *trouble) clear() { *tr = trouble{fullUntil: tr.fullUntil} }

// failed records that c's dial or switch has failed, perhaps at a limit of the server's.
func (c *slot) failed(err error, limit *lend.Place) {
	t := c.tenant
	s, tr := t.core, &t.trouble
	longest := longestBackoff
	if limit != nil && s.connected() == 0 {
		longest = emptyHandedBackoff
	}
	tr.err, tr.triedAt, tr.failedAt, tr.makeRoom = err, c.since, s.clock.Now(), nil
	tr.retryAt = tr.failedAt + tr.delay.Next(longest)
	t.touch()
	if limit != nil {
		tr.failures = 0
		s.full.met(c, limit)
		return
	}

	if tr.failures++; tr.failures >= failFastAfter {
		s.warn(event{kind: eventDialsFail, key: t.key, err: err})
	}
	s.controls.failWarming(t, err)
	// One failure may be chance, so it falls on one caller: the rest get another try.
	if w := t.queue.Front(); w != nil && w.since <= c.since && t.connected() == 0 {
		w.refuse(refusedDial)
	}
}

// failsAtOnce reports whether t's callers get the last dial's error without a wait.
func (t *tenant) failsAtOnce() bool {
	return t.trouble.failures >= failFastAfter && t.connected() == 0 && t.core.clock.Now() < t.trouble.retryAt
}

func (t *tenant) expireTrouble() {
	if t.coming() == 0 && t.reached(t.trouble.failedAt+failureMemory) {
		t.trouble.clear()
	}
}

// rememberTrouble keeps t for its back-off alone, at the cost of the oldest such record.
func (t *tenant) rememberTrouble() {
	failed := &t.core.failed
	failed.Add(&t.failedLink)
	if failed.Len() > maxFailureRecords {
		oldest := failed.Front()
		oldest.failedLink.Remove()
		oldest.trouble.clear()
		oldest.touch()
	}
}
