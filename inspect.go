package connectionpool

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool/internal/fair"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// A Holder is a caller who has a connection on loan.
type Holder struct {
	User, Database string
	Group          string        // its [Share.Group]
	Held           time.Duration // for how long
	RequestID      string        // the value of [ContextRequestID], if it had one
	// CallSite is the function, file and line of the program's own code that took
	// the connection.
	CallSite string
	Target   string // as given to [WithTarget]
	// Running says that it is running a statement. One that is not has leaked the connection, or is busy
	// with something else. A holder that has reached the driver's own connection always counts as running.
	Running bool
}

// Holders lists the borrowed connections, the longest held first.
func (p *ConnectionPool) Holders() []Holder {
	holdings, _ := ask(p.manager.inbox, (*manager).holders)
	slices.SortStableFunc(holdings, func(a, b holding) int { return cmp.Compare(b.held, a.held) })
	holders := make([]Holder, len(holdings))
	for i, h := range holdings {
		holders[i] = Holder{
			User: h.details.Auth.User, Database: h.details.Database, Group: h.group, Target: h.placement.Target,
			Held: h.held, CallSite: h.caller.stack.CallSite, Running: h.running,
		}
		if id := h.caller.ctx.Value(ContextRequestID); id != nil {
			holders[i].RequestID = fmt.Sprint(id)
		}
	}
	return holders
}

// A holding is a Holder as the manager copies it, with no user's code run.
type holding struct {
	identity
	group   string
	held    time.Duration
	caller  caller
	running bool
}

func (m *manager) holders() []holding {
	all := make([]holding, 0, m.counts.In(fair.InUse))
	for s := range m.slots.All {
		if s.state() == fair.InUse {
			all = append(all, holding{s.tenant.identity, s.tenant.groupName(), m.now() - s.since, s.caller, s.activity() == running})
		}
	}
	return all
}

func init() { inside.Of = func(pool any) inside.Pool { return insider{pool.(*ConnectionPool)} } }

type insider struct{ pool *ConnectionPool }

func (in insider) Start(ctx context.Context, r inside.Request, d *sqlbridge.DirectLoan) error {
	request := requestFor(Auth{r.User, r.Password}, r.Database, r.Stack)
	request.WaitOnly, request.Migration = r.WaitOnly, r.Listens
	if r.Listens {
		ctx = lend.WithUse(ctx, lend.Listening)
	}
	return in.pool.bridge.Start(ctx, request, d)
}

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
	return in.pool.jobs.begin(ctx, &job{passesPauses: true})
}

func (in insider) Warn(message, db string, err error) {
	d := Details{Database: db}
	in.pool.manager.inbox.send(warnRequest{event{kind: eventOutside, message: message, tenant: identity{key: d, details: d}, err: err}})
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
		d, s := t.details, t.stats
		all[i] = inside.Tenant{
			User: d.Auth.User, Database: d.Database, Group: t.group, Target: t.placement.Target, Paused: t.paused,
			InUse: s.InUse, Idle: s.Idle, Dialing: s.Dialing, Checking: s.Checking, Closing: s.Closing, Pending: s.Pending,
			SharedDatabase: t.placement.SharedDatabase, Limit: min(in.pool.manager.cfg.MaxPerDetails, t.share.Max), QueueTime: s.QueueTime,
			Acquires: s.Acquires, Dials: s.Dials, Switches: s.Switches,
			Weight: t.share.Weight, LongestWait: t.longestWait, Suspended: t.suspended, DialErr: t.dialErr, RetryIn: t.retryIn,
			Reason: t.cause.name(), Why: t.cause.String(), Listens: t.listens(),
		}
		if t.share.Max != fair.Unlimited {
			all[i].Max = t.share.Max
		}
	}
	return all
}
