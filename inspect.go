package connectionpool

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/connectionpool/connectionpool/internal/fair"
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
			User: h.details().Auth.User, Database: h.details().Database, Group: h.group, Target: h.target,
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
	tenantName[any]
	held    time.Duration
	caller  caller
	running bool
}

func (m *manager) holders() []holding {
	all := make([]holding, 0, m.counts.In(fair.InUse))
	for s := range m.slots.All {
		if s.state() == fair.InUse {
			all = append(all, holding{s.tenant.name, m.now() - s.since, s.caller, s.activity() == running})
		}
	}
	return all
}
