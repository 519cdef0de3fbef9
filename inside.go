package connectionpool

import (
	"context"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// door is how this module's other packages reach a pool's insider.
type door = inside.Door[Details]

// An insider implements [inside.Pool], which describes its methods.
type insider struct{ pool *ConnectionPool }

func (in insider) Bridge() *sqlbridge.Bridge[Details] { return in.pool.bridge }

func (in insider) CapFor(busy int) int {
	limit, _ := ask(in.pool.manager.inbox, func(m *manager) int { return m.policy.CapFor(busy) })
	return limit
}

func (in insider) Resize(ctx context.Context, n, ceiling int) error {
	return in.pool.manager.resize(ctx, resizeRequest{n: n, ceiling: ceiling, byFleet: true})
}

func (in insider) Stop(db string, suspend bool) (gone <-chan error, resume func()) {
	w, resume := in.pool.stop(stoppage{database: db, all: db == "", pause: !suspend, forFleet: true})
	return w.reply, resume
}

func (in insider) PassPauses(ctx context.Context) (_ context.Context, end func()) {
	return in.pool.jobs.begin(ctx, &job{isReload: true})
}

func (in insider) Warn(message, db string, err error) {
	in.pool.manager.inbox.send(warnRequest{event{kind: eventOutside, message: message, tenant: tenantName[any]{key: Details{Database: db}}, err: err}})
}

func (in insider) WaitsForServer() bool { return in.pool.manager.cfg.WaitForServer }

func (in insider) Fleet() *atomic.Pointer[inside.Fleet] { return &in.pool.fleet }

func (in insider) CapWanted() int { return in.pool.jobs.capWanted() }

func (in insider) Usable() int {
	usable, _ := ask(in.pool.manager.inbox, func(m *manager) int { return m.policy.Usable() })
	return usable
}

func (in insider) Waits() inside.Waits {
	if waits, running := ask(in.pool.manager.inbox, func(m *manager) inside.Waits { return m.waitTimes }); running {
		return waits
	}
	return in.pool.manager.final.waits
}

func (in insider) Tenants() []inside.Tenant {
	reports, _ := ask(in.pool.manager.inbox, (*manager).reportTenants)
	all := make([]inside.Tenant, len(reports))
	for i, t := range reports {
		d, s := t.details(), t.stats
		all[i] = inside.Tenant{
			User: d.Auth.User, Database: d.Database, Group: t.group, Target: t.target, Paused: t.paused,
			InUse: s.InUse, Idle: s.Idle, Dialing: s.Dialing, Checking: s.Checking, Closing: s.Closing, Pending: s.Pending,
			SharedDatabase: t.location.SharedDatabase, Limit: min(in.pool.manager.cfg.MaxPerDetails, t.share.Max), QueueTime: s.QueueTime,
			Acquires: s.Acquires, Dials: s.Dials, Switches: s.Switches,
			Weight: t.share.Weight, LongestWait: t.longestWait, Suspended: t.suspended, DialErr: t.dialErr, RetryIn: t.retryIn,
			Reason: t.cause.name(), Why: t.cause.String(), Listens: t.location.Purpose == backend.Listener,
		}
		if t.share.Max != fair.Unlimited {
			all[i].Max = t.share.Max
		}
	}
	return all
}
