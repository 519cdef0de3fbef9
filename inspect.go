package connectionpool

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/connectionpool/connectionpool/internal/frames"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// A Holder is a caller who has a connection on loan.
type Holder struct {
	User, Database string
	Group          string        // its [Share.Group]
	Held           time.Duration // for how long
	RequestID      string        // the value of [ContextRequestID], if it had one
	// CallSite is the function, file and line of the program's own code that took
	// the connection. It is recorded only under Config.LeakWarning, or once
	// package poolhttp has made a handler for the pool, since that slows each call.
	CallSite string
}

// Holders lists the borrowed connections, the longest held first.
func (p *ConnectionPool) Holders() []Holder {
	holdings, _ := ask(p.manager.inbox, (*core).holders)
	slices.SortStableFunc(holdings, func(a, b holding) int { return cmp.Compare(b.held, a.held) })
	holders := make([]Holder, len(holdings))
	for i, h := range holdings {
		d := h.key.(Details)
		holders[i] = Holder{User: d.Auth.User, Database: d.Database, Group: h.group, Held: h.held, CallSite: frames.CallSite(h.caller.stack)}
		if id := h.caller.ctx.Value(ContextRequestID); id != nil {
			holders[i].RequestID = fmt.Sprint(id)
		}
	}
	return holders
}

// A holding is a Holder as the manager copies it, with no user's code run.
type holding struct {
	key    any
	group  string
	held   time.Duration
	caller caller
}

func (s *core) holders() []holding {
	all := make([]holding, 0, s.in[inUse])
	for c := range s.slots.All {
		if c.state == inUse {
			all = append(all, holding{c.tenant.key, c.tenant.groupName(), s.clock.Now() - c.since, c.caller})
		}
	}
	return all
}

func init() { inside.Of = func(pool any) inside.Pool { return insider{pool.(*ConnectionPool)} } }

type insider struct{ pool *ConnectionPool }

func (in insider) Start(ctx context.Context, user, password, database string, d *sqlbridge.Direct) error {
	return in.pool.bridge.Start(ctx, Details{Auth{user, password}, database}, d)
}

func (in insider) RecordCallSites() { in.pool.manager.stacks.Store(true) }

func (in insider) Waits() inside.Waits {
	if waits, running := ask(in.pool.manager.inbox, func(s *core) inside.Waits { return s.allWaits }); running {
		return waits
	}
	return in.pool.manager.final.waits
}

func (in insider) Tenants() []inside.Tenant {
	census, _ := ask(in.pool.manager.inbox, (*core).census)
	all := make([]inside.Tenant, len(census))
	for i, t := range census {
		d, s := t.key.(Details), t.stats
		all[i] = inside.Tenant{
			User: d.Auth.User, Database: d.Database, Group: t.group,
			InUse: s.InUse, Idle: s.Idle, Dialing: s.Dialing, Checking: s.Checking, Closing: s.Closing, Pending: s.Pending,
			Weight: t.weight, LongestWait: t.longestWait, Suspended: t.suspended, DialErr: t.dialErr, RetryIn: t.retryIn,
		}
		if t.max != math.MaxInt {
			all[i].Max = t.max
		}
	}
	return all
}
