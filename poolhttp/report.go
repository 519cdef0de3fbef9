package poolhttp

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/export"
	"github.com/connectionpool/connectionpool/internal/inside"
)

// These keep the page small, however many tenants there are and whatever their names.
const (
	mostRows    = 10
	longestName = 100
	longestText = 400
)

// A report is the page's content, and its JSON form.
type report struct {
	Cap     int `json:"cap"`
	Reserve int `json:"reserve"`
	Free    int `json:"free"`
	Pending int `json:"pending"`
	slots
	Fleet *fleet `json:"fleet,omitempty"`

	Tenants table[tenant]  `json:"tenants"`
	Others  slots          `json:"other_tenants"` // of those past the table's end
	Holders table[holder]  `json:"holders"`
	Waiters table[waiter]  `json:"waiters"`
	Shares  table[party]   `json:"shares"`
	Failing table[failure] `json:"failing"`
}

type table[Row any] struct {
	Rows []Row `json:"rows"`
	More int   `json:"more"`
}

type (
	name struct {
		User     string `json:"user"`
		Database string `json:"database"`
		Group    string `json:"group,omitempty"`
		Target   string `json:"target,omitempty"`
	}
	tenant struct {
		name
		slots
	}
	holder struct {
		name
		Held      seconds `json:"held"`
		RequestID string  `json:"request_id,omitempty"`
		CallSite  string  `json:"call_site,omitempty"`
	}
	waiter struct {
		name
		Pending int     `json:"pending"`
		Longest seconds `json:"longest_wait"`
		Open    int     `json:"open"`
		Paused  bool    `json:"paused,omitempty"`
		Reason  string  `json:"reason"`
		Why     string  `json:"-"` // the reason in words
	}
	party struct {
		name        // only the group, if it is one
		Tenants int `json:"tenants"`
		Weight  int `json:"weight"`
		Max     int `json:"max,omitempty"`
		Open    int `json:"open"`
		Pending int `json:"pending"`
	}
	failure struct {
		name
		Error   string  `json:"error"`
		RetryIn seconds `json:"retry_in"`
		pending int
	}
	fleet struct {
		Name    string `json:"name"`
		Budget  int    `json:"budget"`
		Share   int    `json:"share"`
		Demand  int    `json:"demand"`
		Members int    `json:"members"`
		Trouble string `json:"trouble,omitempty"`
	}
)

type slots struct {
	InUse    int `json:"in_use"`
	Idle     int `json:"idle"`
	Dialing  int `json:"dialing"`
	Checking int `json:"checking"`
	Closing  int `json:"closing"`
}

func (s slots) Open() int { return s.InUse + s.Idle + s.Dialing + s.Checking + s.Closing }

func (s slots) plus(t slots) slots {
	return slots{s.InUse + t.InUse, s.Idle + t.Idle, s.Dialing + t.Dialing, s.Checking + t.Checking, s.Closing + t.Closing}
}

// A run is a stretch of the bar.
type run struct {
	Class, State string
	N            int
}

func (s slots) Runs() []run {
	return []run{
		{"used", "in use", s.InUse}, {"dialing", "dialing", s.Dialing}, {"checking", "being checked or switched", s.Checking},
		{"closing", "closing", s.Closing}, {"idle", "idle", s.Idle},
	}
}

type seconds float64

func (s seconds) String() string {
	d, unit := time.Duration(float64(s)*float64(time.Second)), time.Millisecond
	if d >= time.Second {
		unit = 100 * time.Millisecond
	}
	return d.Round(unit).String()
}

func look(p *connectionpool.ConnectionPool) report {
	stats, all := p.Stats(), inside.Of(p).Tenants()
	r := report{Cap: stats.MaxConnections, Reserve: stats.Reserve, Shares: shares(all)}
	var (
		tenants []tenant
		waiters []waiter
		failing []failure
		holders []holder
	)
	for _, t := range all {
		who, has := nameOf(t.User, t.Database, t.Group, t.Target), slots{t.InUse, t.Idle, t.Dialing, t.Checking, t.Closing}
		r.slots, r.Pending = r.plus(has), r.Pending+t.Pending
		if has.Open() > 0 {
			tenants = append(tenants, tenant{who, has})
		}
		if t.Pending > 0 {
			waiters = append(waiters, waiter{who, t.Pending, seconds(t.LongestWait.Seconds()), has.Open(), t.Paused, t.Reason, t.Why})
		}
		if t.DialErr != nil {
			failing = append(failing, failure{who, clip(t.DialErr.Error(), longestText), seconds(t.RetryIn.Seconds()), t.Pending})
		}
	}
	for _, h := range p.Holders() {
		holders = append(holders,
			holder{nameOf(h.User, h.Database, h.Group, h.Target), seconds(h.Held.Seconds()), clip(h.RequestID, longestName), clip(h.CallSite, longestText)})
	}

	r.Free = max(r.Cap-r.Open(), 0)
	r.Tenants = top(tenants, func(a, b tenant) int { return cmp.Or((b.Open()-b.Idle)-(a.Open()-a.Idle), b.Idle-a.Idle) })
	for _, t := range tenants[len(r.Tenants.Rows):] {
		r.Others = r.Others.plus(t.slots)
	}
	r.Holders = top(holders, func(a, b holder) int { return cmp.Compare(b.Held, a.Held) })
	r.Waiters = top(waiters, func(a, b waiter) int { return cmp.Compare(b.Longest, a.Longest) })
	r.Failing = top(failing, func(a, b failure) int { return b.pending - a.pending })
	if f := inside.Of(p).Fleet().Load(); f != nil {
		r.Fleet = &fleet{Name: clip(f.Name, longestName), Budget: f.Budget, Share: f.Share, Demand: f.Demand, Members: f.Members}
		if f.Trouble != nil {
			r.Fleet.Trouble = clip(f.Trouble.Error(), longestText)
		}
	}
	return r
}

// shares lists the groups, and the tenants that have a weight or a limit of their own.
func shares(all []inside.Tenant) table[party] {
	parties := make(map[name]party)
	for _, t := range all {
		who := nameOf("", "", t.Group, "")
		if t.Group == "" {
			who = nameOf(t.User, t.Database, "", t.Target)
		}
		if t.Group != "" || t.Weight > 1 || t.Max > 0 {
			p := parties[who]
			parties[who] = party{who, p.Tenants + 1, t.Weight, t.Max, p.Open + t.Open(), p.Pending + t.Pending}
		}
	}
	return top(slices.Collect(maps.Values(parties)), func(a, b party) int { return (b.Open + b.Pending) - (a.Open + a.Pending) })
}

// top sorts rows, and returns the first. Equals go by name, so that they keep still between refreshes.
func top[Row interface{ who() name }](rows []Row, order func(a, b Row) int) table[Row] {
	slices.SortFunc(rows, func(a, b Row) int {
		m, n := a.who(), b.who()
		return cmp.Or(order(a, b), cmp.Compare(m.Database, n.Database), cmp.Compare(m.User, n.User), cmp.Compare(m.Group, n.Group), cmp.Compare(m.Target, n.Target))
	})
	shown := min(len(rows), mostRows)
	return table[Row]{append([]Row{}, rows[:shown]...), len(rows) - shown}
}

func (n name) who() name { return n }

func nameOf(user, database, group, target string) name {
	return name{clip(user, longestName), clip(database, longestName), clip(group, longestName), clip(target, longestName)}
}

func clip(text string, limit int) string {
	if len(text) > limit {
		text = text[:limit] + "…"
	}
	return export.Label(text)
}
