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

// resumeWait is how long resume waits for the members to go on.
const resumeWait = time.Second

// Pause is [connectionpool.ConnectionPool.Pause] in every member. It returns once none has a connection for db,
// except by WithDB. A member that joins or comes back meanwhile serves no call for db.
//
// If ctx ends first, all is undone, and the error names the members that have not answered, by their
// application_name and their host. It fails at once if a member is of a release that cannot take part.
//
// resume returns when all members have gone on, or after a second. The pause also ends if this member dies.
// A member that is cut off from the control server cannot be reached, and while this one is, the others go on. So
// before you copy a tenant, close its old place to writes: the pause keeps calls from failing, and that keeps writes from being lost.
func (m *Member) Pause(ctx context.Context, db string) (resume func(), err error) {
	return m.keepAway(ctx, notice{db: db})
}

// Suspend is as [Member.Pause], but calls for db fail with [connectionpool.ErrSuspended] instead of waiting.
func (m *Member) Suspend(ctx context.Context, db string) (resume func(), err error) {
	return m.keepAway(ctx, notice{db: db, suspend: true})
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
	answer chan error    // gets nil when it comes into force, or else why it cannot
	over   chan struct{} // closed when it has ended and all members have gone on

	// The mutex of pauses guards these.
	number   int       // of its latest notice
	awaited  string    // who has not answered
	ended    bool      // its caller has resumed
	forgetAt time.Time // when it then stops waiting for the members

	// These are the member's goroutine's.
	posted   bool // its notice stands
	answered bool
	lapsed   bool // its notice has been down since it was answered
}

const noControlSession = "this member's control session"

func (m *Member) keepAway(ctx context.Context, n notice) (resume func(), err error) {
	switch {
	case n.db == "":
		return func() {}, errors.New("fleet: the database's name is empty")
	case len(n.db) > longestName:
		return func() {}, fmt.Errorf("fleet: the database's name has %d bytes, and may have %d", len(n.db), longestName)
	case ctx.Err() != nil:
		return func() {}, fmt.Errorf("fleet: %w", ctx.Err())
	}
	p := m.pauses
	r := &request{notice: n, awaited: noControlSession, answer: make(chan error, 1), over: make(chan struct{})}
	p.change(func() { p.requests = append(p.requests, r) })
	end := func(patience time.Duration) {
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
	case err = <-r.answer:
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

func (p *pauses) countAnswers(ctx context.Context, r *request, t lockTable) error {
	older, err := p.describeOthers(ctx, t.present, t.marks[ableKind])
	if err != nil {
		return err
	}
	silent, err := p.describeOthers(ctx, t.present, t.marks[answerKind+r.number])
	if err != nil {
		return err
	}
	p.locked(func() { r.awaited = silent })
	switch {
	case older != "":
		r.answered = true
		r.answer <- fmt.Errorf("a member of an older release cannot take part: %s", older)
	case silent == "":
		r.answered = true
		r.answer <- nil
	}
	return nil
}

// describeOthers names the members that are not among except.
func (p *pauses) describeOthers(ctx context.Context, members, except []int) (_ string, err error) {
	var names []string
	for _, member := range members {
		if slices.Contains(except, member) {
			continue
		}
		if p.names[member] == "" {
			if p.names[member], err = p.control.describe(ctx, member); err != nil {
				return "", err
			}
		}
		names = append(names, p.names[member])
	}
	slices.Sort(names)
	return strings.Join(names, ", "), nil
}
