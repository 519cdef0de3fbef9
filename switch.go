package connectionpool

import (
	"context"
	"errors"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/fair"
)

// A sharedDB is the manager's record of the tenants that have one login on one database.
// A session moves between them by a switch, with no dial. The policy says when.
type sharedDB struct {
	manager *manager
	key     sharedDBKey
	account *fair.SharedDB
	idle    lru
	tenants int
	// unowned holds the sessions whose switch was refused, or is nil. No call can reach that
	// tenant, so such a session is never lent without another switch.
	unowned *tenant
}

type sharedDBKey struct {
	auth     Auth
	target   string
	location backend.Location // without its Scope
}

// sharedDBOf returns the shared database of a tenant, which it makes if need be. It is nil if the tenant shares none.
func (m *manager) sharedDBOf(name tenantName[any]) *sharedDB {
	if name.location.SharedDatabase == "" || name.location.Purpose != backend.Query {
		return nil
	}
	key := sharedDBKey{name.details().Auth, name.target, name.location}
	key.location.Scope = ""
	db := m.sharedDBs[key]
	if db == nil {
		db = &sharedDB{manager: m, key: key, account: m.policy.NewSharedDB(name.location.FreeSwitch)}
		db.idle.init(sharedDBLevel, db.account.Line(), &m.changedSharedDBs)
		m.sharedDBs[key] = db
	}
	return db
}

func (db *sharedDB) removeTenant() {
	db.tenants--
	if db.tenants == 0 {
		db.manager.clock.Clear(&db.idle.retry)
		delete(db.manager.sharedDBs, db.key)
	}
}

func (db *sharedDB) unownedTenant() *tenant {
	if db.unowned == nil {
		details := Details{db.key.auth, db.key.location.SharedDatabase}
		db.unowned = db.manager.newTenant(tenantName[any]{key: details, target: db.key.target, location: db.key.location}, 0)
		db.unowned.removeFromIndex = func() { db.unowned = nil }
	}
	return db.unowned
}

// A switchOutcome says what the error of a switch means.
type switchOutcome uint8

const (
	switchBroke      switchOutcome = iota // the connection is to blame
	switchTimedOut                        // the connection had been idle, and its link no longer answers
	switchWornOut                         // the connection is due to be replaced
	switchRefused                         // the tenant is to blame, and the connection is sound
	switchElsewhere                       // the tenant belongs with other sessions, and the connection is sound
	switchHookFailed                      // the tenant is to blame, and the connection is lost
)

// changeTenant hands s over to t. rebook must make the same change in the policy's records.
func (s *slot) changeTenant(t *tenant, rebook func()) {
	s.removeFromLRUs()
	s.tenant.markChanged()
	rebook()
	s.tenant = t
	t.slots.PushBack(&s.tenantLink)
	s.entered()
}

// switchTo starts to make s, which is idle, a session of t.
func (s *slot) switchTo(t *tenant) {
	m, needsPing, caller := t.manager, s.needsPing(), t.causeOfMove()
	s.changeTenant(t, func() { m.policy.Switch(&s.booking, &t.account) })
	if t.name.location.FreeSwitch && !needsPing {
		s.lend(m.now())
		return
	}
	s.caller = caller
	t.counters.add(switches, 1)
	s.checkDeadlines()

	name, pingTimeout := t.name, min(m.pingTimeout(), m.cfg.DialTimeout)
	s.startTask(caller.ctx, func(ctx context.Context) error {
		if needsPing {
			ctx, cancel := workerContext(ctx, s.lease.ctx, pingTimeout)
			defer cancel()
			if err := s.pinger.Ping(ctx); err != nil {
				return errors.Join(err, ctx.Err())
			}
		}
		if name.location.FreeSwitch {
			return nil
		}
		return s.sqlConn.Switch(ctx, name.details().Database, name.location)
	}, func(err error) request {
		r := switchedRequest{slot: s, failure: classify(err)}
		switch {
		case errors.Is(err, backend.ErrRefused):
			r.outcome = switchRefused
		case errors.Is(err, backend.ErrElsewhere):
			r.outcome = switchElsewhere
		case errors.Is(err, backend.ErrHook):
			r.outcome = switchHookFailed
		case errors.Is(err, backend.ErrWornOut):
			r.outcome = switchWornOut
		case needsPing && errors.Is(err, context.DeadlineExceeded):
			r.outcome = switchTimedOut
		}
		return r
	})
}

// switched takes the report of the switch of s.
func (s *slot) switched(r switchedRequest) {
	if s.state() != fair.Switching {
		return // it was closed meanwhile
	}
	t := s.tenant
	m := t.manager
	took := m.now() - s.since
	s.emit(eventSwitch, took, r.failure.err)
	s.caller = caller{}
	t.counters.add(switchTime, int64(took))
	if r.failure.err != nil && r.outcome != switchWornOut && r.outcome != switchElsewhere {
		t.counters.add(switchErrors, 1)
	}

	switch {
	case r.failure.err == nil:
		t.failures.clear()
	case r.outcome == switchRefused:
		s.recordFailure(r.failure)
		s.disown()
	case r.outcome == switchElsewhere:
		s.disown()
		for t.pending() > 0 {
			t.queue.Front().sendBack()
		}
	default:
		s.closeAfterFailedSwitch(r)
		return
	}
	m.policy.Switched(&s.booking, took)
	s.soundAt = m.now()
	s.offer()
}

// disown takes s from its tenant, which cannot use it, and keeps it for the others of its database.
func (s *slot) disown() {
	unowned, state := s.tenant.sharedDB.unownedTenant(), s.state()
	s.changeTenant(unowned, func() { unowned.manager.policy.Rebook(&s.booking, &unowned.account, state) })
}

func (s *slot) closeAfterFailedSwitch(r switchedRequest) {
	switch r.outcome {
	case switchWornOut:
		s.close(closedLifetime, r.failure.err)
	case switchHookFailed:
		s.recordFailure(r.failure)
		s.close(closedDiscarded, r.failure.err)
	default:
		s.close(closedBroken, r.failure.err)
	}
	if r.outcome != switchTimedOut {
		return
	}
	// A NAT or a firewall that has dropped one idle connection has usually dropped the others too.
	for other := range s.tenant.sharedDB.idle.slots.All {
		if other.needsPing() {
			other.close(closedBroken, nil)
		}
	}
}
