package connectionpool

import (
	"context"
	"errors"
	"time"

	"github.com/connectionpool/connectionpool/internal/alarm"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/list"
	"github.com/connectionpool/connectionpool/internal/pace"
)

// longestSwitchWait is how long a tenant relies on switches before it may also
// take a turn by dialing, which is how a kin grows at the cost of others.
const longestSwitchWait = time.Second

// A kin is the tenants that can share connections. A slot moves between them by
// a switch, which is far cheaper than a dial, so they have a line of their own
// that does not wait for the dials' pace. The policy still says who may take what.
type kin struct {
	key     any
	unindex func()
	nobody  *tenant // holds the connections of switches that were refused, if there are any
	tally

	lines       [3]list.List[tenant] // those that want a connection: with no slot, with few, and with more
	idle        list.List[slot]      // longest unused first
	lane        pace.Lane
	movedAt     alarm.Instant // when the line last moved, or formed
	changedLink list.Link[kin]
}

func newKin(key any, unindex func()) *kin {
	k := &kin{key: key, unindex: unindex}
	k.changedLink.Item = k
	return k
}

func (k *kin) forget() {
	k.changedLink.Remove()
	k.unindex()
}

func (k *kin) inLine() int { return k.lines[0].Len() + k.lines[1].Len() + k.lines[2].Len() }

func (k *kin) wanted() bool { return k != nil && k.inLine() > 0 }

func (k *kin) lineOf(t *tenant) *list.List[tenant] {
	switch held := t.open + t.inheriting; {
	case held == 0:
		return &k.lines[0]
	case held <= t.core.policy.Ration():
		return &k.lines[1]
	}
	return &k.lines[2]
}

// sharedWith reports whether t can have c without a dial.
func (c *slot) sharedWith(t *tenant) bool { return c.switchable && c.tenant.kin == t.kin }

// file offers c, which is parked, to the others. A minimum's would only be dialed again.
func (k *kin) file(c *slot) {
	if t := c.tenant; c.switchable && t.connected() > t.minimum {
		k.idle.PushBack(&c.kinLink)
	}
}

// lineUp puts t in line or takes it out. It returns whether t should want a dial
// too, and whether it can expect a switch.
func (k *kin) lineUp(t *tenant, wants bool) (dial, switches bool) {
	s := t.core
	if !k.wanted() {
		k.movedAt = s.clock.Now()
	}
	if !t.kinLink.Linked() {
		t.linedUpAt = s.clock.Now()
	}
	enlist(k.lineOf(t), &t.kinLink, wants)
	enlist(&s.changedKins, &k.changedLink, k.wanted() && k.in[idle] > 0)
	if !wants || k.connected()+k.in[switching] == 0 {
		return wants, false
	}
	turn := s.policy.Turn(s.policy.Lane(&t.account))
	switches = !t.reached(min(k.movedAt+turn, t.queue.Front().since+longestSwitchWait))
	// A connection that is being tidied will be here sooner than a dial's.
	return !switches || k.in[checking] < k.inLine(), switches
}

// surplus reports whether it is switches that are short, and not connections.
// It is not so while outsiders wait, who would have to dial for what kin gain.
func (k *kin) surplus(s *core) bool { return k.in[idle] > max(1, k.open/4) && k.pending == s.pending }

// claimant returns the first in line that may have c now, or nil. Those with no
// slot go first. If there is a surplus, those with few take turns with them.
func (k *kin) claimant(c *slot, idleSince alarm.Instant) *tenant {
	s := c.tenant.core
	if k == nil || !c.switchable || !s.policy.MaySwitch(&k.lane) {
		return nil
	}
	fronts := [...]*tenant{k.lines[0].Front(), k.lines[1].Front(), k.lines[2].Front()}
	if none, few := fronts[0], fronts[1]; none != nil && few != nil && few.linedUpAt < none.linedUpAt && k.surplus(s) {
		fronts[0], fronts[1] = few, none
	}
	for _, t := range fronts {
		if t == nil {
			continue
		}
		if at := t.mayTake(c, idleSince); at <= s.clock.Now() {
			return t
		} else if line := k.lineOf(t); at >= forever || line != &k.lines[0] {
			line.PushBack(&t.kinLink) // the next may have a better right
		}
	}
	return nil
}

// switchIdle switches an idle connection, and reports whether it did.
func (s *core) switchIdle() bool {
	for k := range s.changedKins.All {
		if c := firstIdle(&k.idle); c != nil {
			if t := k.claimant(c, c.usedAt); t != nil {
				c.switchTo(t)
				return true
			}
		}
		k.changedLink.Remove()
	}
	return false
}

// A switchOutcome says what a switch's error means.
type switchOutcome uint8

const (
	switchBroke   switchOutcome = iota // the connection is to blame
	switchSilent                       // and it had been idle, on a link that now says nothing
	switchWorn                         // the connection is due to be replaced
	switchRefused                      // the tenant is to blame
	switchSpoiled                      // and the connection is lost too
)

func (c *slot) switchTo(t *tenant) {
	s, silent := t.core, c.needsCheck()
	c.caller, c.move = t.nextCaller(), t.kin.lane.Start()
	c.enter(gone)
	c.join(t, switching)
	for _, n := range t.tallies {
		n.switches++
	}
	s.policy.Granted(&t.account, s.clock.Now())
	t.kinLink.Remove()
	t.kin.movedAt = s.clock.Now()
	c.tend()
	s.controls.check()

	key, patience := t.key, s.pingPatience()
	c.runErrand(c.caller.ctx, func(ctx context.Context) error {
		if silent {
			ctx, cancel := context.WithTimeout(ctx, patience)
			defer cancel()
			if err := c.pinger.Ping(ctx); err != nil {
				return errors.Join(err, ctx.Err())
			}
		}
		return c.session.Switch(ctx, key)
	}, func(err error) request {
		r := switchedRequest{slot: c, err: err}
		switch {
		case errors.Is(err, lend.ErrRefused):
			r.outcome = switchRefused
		case errors.Is(err, lend.ErrHook):
			r.outcome = switchSpoiled
		case errors.Is(err, lend.ErrWorn):
			r.outcome = switchWorn
		case silent && errors.Is(err, context.DeadlineExceeded):
			r.outcome = switchSilent
		}
		return r
	})
}

func (c *slot) switched(r switchedRequest) {
	if c.state != switching {
		return // it was closed meanwhile
	}
	t := c.tenant
	s, now := t.core, t.core.clock.Now()
	c.emit(eventSwitch, now-c.since, r.err)
	c.caller = caller{}
	for _, n := range t.tallies {
		n.switchTime += now - c.since
		if r.err != nil && r.outcome != switchWorn {
			n.switchErrors++
		}
	}

	switch {
	case r.err == nil:
		c.move.Finish(now - c.since)
		t.trouble.clear()
	case r.outcome == switchWorn:
		c.close(closedLifetime, r.err)
		return
	case r.outcome == switchSpoiled:
		c.failed(r.err, nil)
		c.close(closedDiscarded, r.err)
		return
	case r.outcome == switchRefused:
		c.move.Discount() // as close does in the other cases
		c.failed(r.err, nil)
		c.enter(gone)
		c.join(t.kin.caretaker(s), switching)
	default:
		c.close(closedBroken, r.err)
		for other := range t.kin.idle.All {
			if r.outcome == switchSilent && other.needsCheck() { // a link that has gone silent took them all
				other.close(closedBroken, nil)
			}
		}
		return
	}
	c.switchedAt, c.usedAt, c.soundAt = now, now, now
	c.offer()
	s.controls.check()
}

// caretaker returns a tenant that no call can reach, so that what it holds is
// never lent without another switch.
func (k *kin) caretaker(s *core) *tenant {
	if k.nobody == nil {
		k.nobody = s.newTenant(k.key, 0, nil, k)
		k.nobody.unindex = func() { k.nobody = nil }
	}
	return k.nobody
}
