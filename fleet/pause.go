package fleet

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/connectionpool/connectionpool"
)

const (
	resumeWait = time.Second // how long resume waits for the members to go on
	// Each notice takes locks on the control server, and more for a longer name.
	mostRequests, bytesPerRequest = 100, 63
)

// Pause is [connectionpool.ConnectionPool.Pause] in every member. It returns once none has a connection for db,
// except by WithDB. A member that joins or comes back meanwhile serves no call for db.
//
// If ctx ends first, all is undone, and the error names the members that have not answered, by their
// application_name and their host. If this process freezes before then, the control server ends its session,
// and with it all of its pauses, a second after ctx's deadline. A member may have 100 pauses and suspensions at once, where a
// name counts once for every 63 bytes. Further ones are refused.
//
// resume returns when all members have gone on, or after a second. The pause also ends if this member dies.
// A member that is cut off from the control server cannot be reached, and while this one is, the others go on. So
// before you copy a tenant, close its old place to writes: the pause keeps calls from failing, and that keeps writes from being lost.
func (m *Member) Pause(ctx context.Context, db string) (resume func(), err error) {
	return m.blockDatabase(ctx, notice{db: db})
}

// Suspend is as [Member.Pause], but calls for db fail with [connectionpool.ErrSuspended] instead of waiting,
// and it waits for the connections of WithDB too.
func (m *Member) Suspend(ctx context.Context, db string) (resume func(), err error) {
	return m.blockDatabase(ctx, notice{db: db, suspend: true})
}

// BeforeResume has this member call reload when a pause or a suspension of db has ended, to learn where the tenant now
// lives. Its calls for db go on once reload has returned nil. While that fails or panics, it is tried again, and a warning is logged.
//
// db is empty if the member may have missed a pause, as after it has lost its control session. All of its calls then wait
// for reload. Only those that are made with reload's context get through, so reload may use the pool.
//
// Call BeforeResume right after [Join], and then load what you need for the first time. reload may run for several
// databases at once. A later call replaces it, and nil removes it.
func (m *Member) BeforeResume(reload func(ctx context.Context, db string) error) {
	m.pauses.setReload(reload)
}

// A request is one call of Pause or Suspend.
type request struct {
	notice
	deadline time.Time // of its caller, or zero
	inForce  chan struct{}
	over     chan struct{} // closed when it has ended and all members have gone on

	// The mutex of pauses guards these.
	number   int       // of its latest notice
	awaited  string    // who has not answered
	ended    bool      // its caller has resumed
	forgetAt time.Time // when it then stops waiting for the members

	// These are the member's goroutine's.
	posted      bool // its notice stands
	allAnswered bool
	answered    bool // its caller has been told so
	lapsed      bool // its notice has been down since it was answered
}

const noControlSession = "this member's control session"

func (m *Member) blockDatabase(ctx context.Context, n notice) (resume func(), err error) {
	switch {
	case n.db == "":
		return func() {}, errors.New("fleet: the database's name is empty")
	case len(n.db) > longestName:
		return func() {}, fmt.Errorf("fleet: the database's name has %d bytes, and may have %d", len(n.db), longestName)
	case ctx.Err() != nil:
		return func() {}, fmt.Errorf("fleet: %w", ctx.Err())
	}
	p := m.pauses
	r := &request{notice: n, awaited: noControlSession, inForce: make(chan struct{}), over: make(chan struct{})}
	r.deadline, _ = ctx.Deadline()
	weight := int64(1 + (len(n.db)-1)/bytesPerRequest)
	if p.standing.Add(weight) > mostRequests {
		p.standing.Add(-weight)
		return func() {}, fmt.Errorf("fleet: a member may have %d pauses and suspensions at once", mostRequests)
	}
	p.change(func() { p.requests = append(p.requests, r) })
	end := func(patience time.Duration) {
		p.standing.Add(-weight)
		p.change(func() {
			r.ended, r.forgetAt = true, time.Now().Add(patience)
			if s := p.stoppages[r.number]; s != nil {
				s.end() // so that this member goes on even if it has no control session
			}
		})
		select {
		case <-r.over:
		case <-m.done:
		case <-time.After(patience):
		}
	}
	select {
	case <-r.inForce:
	case <-m.done:
		err = connectionpool.ErrPoolClosed
	case <-ctx.Done():
		p.locked(func() { err = fmt.Errorf("%w: still waiting for %s", ctx.Err(), r.awaited) })
	}
	if err != nil {
		end(resumeWait / 10) // its caller may be out of time
		return func() {}, fmt.Errorf("fleet: keeping all members from %q: %w", n.db, err)
	}
	return sync.OnceFunc(func() { end(resumeWait) }), nil
}

// serveRequest moves r on, given the locks that stand. It reports whether it has changed those, and whether r is done with.
func (p *pauses) serveRequest(ctx context.Context, r *request, t lockTable) (changed, done bool, err error) {
	var ended bool
	p.locked(func() { ended = r.ended })
	switch {
	case ended && r.posted:
		r.posted = false
		return true, false, p.control.withdraw(ctx, r.number, r.notice)
	case ended && r.lapsed: // the others may have reloaded too early
		r.lapsed = false
		return true, false, p.control.tellMissed(ctx)
	case ended && (len(t.marks[answerKind+r.number]) == 0 || time.Now().After(r.forgetAt)):
		close(r.over)
		return false, true, nil
	case ended:
	case !r.posted:
		number := 1 + rand.N(numberMask)
		r.posted, err = p.control.post(ctx, number, r.notice)
		p.locked(func() { r.number = number })
		return true, false, err
	case !r.answered:
		err = p.countAnswers(ctx, r, t)
	}
	return false, false, err
}

// countAnswers notes which members have not answered r. It is in force once there is none.
func (p *pauses) countAnswers(ctx context.Context, r *request, t lockTable) (err error) {
	var silent []string
	for _, member := range t.present {
		if slices.Contains(t.marks[answerKind+r.number], member) {
			continue
		}
		if p.names[member] == "" {
			p.names[member], err = p.control.describe(ctx, member)
			if err != nil {
				return err
			}
		}
		silent = append(silent, p.names[member])
	}
	slices.Sort(silent)
	p.locked(func() { r.awaited = strings.Join(silent, ", ") })
	r.allAnswered = silent == nil
	return nil
}

// putInForce tells the callers whose requests all members have answered. First the session is set to expire with the nearest deadline of the rest.
func (p *pauses) putInForce(ctx context.Context, requests []*request) error {
	var nearest time.Time
	for _, r := range requests {
		if r.posted && !r.allAnswered && !r.deadline.IsZero() && (nearest.IsZero() || r.deadline.Before(nearest)) {
			nearest = r.deadline
		}
	}
	if !nearest.IsZero() || p.expires {
		p.expires = !nearest.IsZero()
		if err := p.control.expireAt(ctx, nearest); err != nil {
			return err
		}
	}
	for _, r := range requests {
		if r.allAnswered && !r.answered {
			r.answered = true
			close(r.inForce)
		}
	}
	return nil
}
