package connectionpool

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/connectionpool/connectionpool/internal/frames"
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
	return describe(holdings, len(holdings))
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

// describe returns the n longest holders.
func describe(holdings []holding, n int) []Holder {
	slices.SortStableFunc(holdings, func(a, b holding) int { return cmp.Compare(b.held, a.held) })
	holders := make([]Holder, min(n, len(holdings)))
	for i := range holders {
		h, d := holdings[i], holdings[i].key.(Details)
		holders[i] = Holder{User: d.Auth.User, Database: d.Database, Group: h.group, Held: h.held, CallSite: frames.CallSite(h.caller.stack)}
		if id := h.caller.ctx.Value(ContextRequestID); id != nil {
			holders[i].RequestID = fmt.Sprint(id)
		}
	}
	return holders
}
