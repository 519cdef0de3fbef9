package fleet

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/backoff"
	"github.com/connectionpool/connectionpool/internal/inside"
)

const (
	shortestRound = 500 * time.Millisecond
	// In a large fleet rounds take longer, so that all members together read the locks at most 100 times a second.
	roundPerMember = 10 * time.Millisecond
	// A slot is used once it has been free for this long. Its holder may have lost
	// only its control session, and needs time to shrink or to come back.
	quarantine     = 2 * time.Second
	longestBackoff = time.Second
	// closeWait lets idle connections close within the round that lowers the cap.
	closeWait = 100 * time.Millisecond
)

var (
	errNoRoom = errors.New("no room for another member")
	errLeft   = errors.New("the pool has closed")
)

// A control is a member's session on the server that keeps the locks. After any
// error it is closed, and may be opened again.
type control interface {
	open(ctx context.Context) error
	read(ctx context.Context) (lockTable, error)
	announce(ctx context.Context, demand int) error
	// lock takes up to n of the slots, and returns how many it got.
	lock(ctx context.Context, slots []int, n int) (int, error)
	unlock(ctx context.Context, slots []int) error
	// wait returns early if a notice is posted or withdrawn, and with an error if the session ends.
	wait(ctx context.Context, d time.Duration) error
	close()

	// expireAt has the server end the session if the member is silent until a moment after deadline. The zero time undoes that.
	expireAt(ctx context.Context, deadline time.Time) error
	// post fails to post a notice whose number is taken.
	post(ctx context.Context, number int, n notice) (posted bool, err error)
	withdraw(ctx context.Context, number int, n notice) error
	readNotice(ctx context.Context, number, poster int) (_ notice, stands bool, err error)
	// tellMissed has the next lockTable of every member say missed.
	tellMissed(ctx context.Context) error
	// mark takes and frees shared locks.
	mark(ctx context.Context, add, remove []int) error
	// describe names a member for people.
	describe(ctx context.Context, member int) (string, error)
}

// A lockTable is the fleet's locks at one moment.
type lockTable struct {
	self   int
	slots  map[int]int // who holds each
	demand map[int]int // what each has announced

	present []int         // all who have a control session
	marks   map[int][]int // who holds each of the keys that pauses use
	missed  bool          // see control.tellMissed
}

// A shareHolder holds one lock for its control session, and one for each connection that
// its pool has or may open. It locks before it raises the cap, and unlocks once a lower cap
// has taken hold. Join uses it first, and after that only the member's own goroutine.
type shareHolder struct {
	pool    *connectionpool.ConnectionPool
	inside  inside.Pool[connectionpool.Details]
	budget  int
	control control
	pauses  *pauses
	demand  demand
	report  inside.Fleet

	open      bool
	freeSince []time.Time // for each slot; zero unless this session has seen it free
	members   int
	shareDue  time.Time // when it next looks at its share
	covered   bool      // it holds a lock for each connection under its cap
}

func newShareHolder(p *connectionpool.ConnectionPool, cfg Config, c control) *shareHolder {
	return &shareHolder{
		pool: p, inside: inside.Of(p), budget: cfg.Budget, control: c, pauses: newPauses(inside.Of(p), c),
		demand: demand{maxCap: p.MaxConnections(), reserve: p.Stats().Reserve}, freeSince: make([]time.Time, cfg.Budget),
		report: inside.Fleet{Name: cfg.Name, Budget: cfg.Budget, HighestCap: min(p.MaxConnections(), cfg.Budget-1)},
	}
}

// join returns when the member has its first slots.
func (h *shareHolder) join(ctx context.Context) error {
	if err := h.setCap(h.floor(), 0); err != nil {
		return err
	}
	var delay backoff.Delay
	var waited error
	for {
		err := h.round(ctx)
		switch {
		case err == nil && h.covered:
			return nil
		case err == nil:
			waited = fmt.Errorf("%w: the others still use all of the budget of %d", errNoRoom, h.budget)
			h.shareDue = time.Now().Add(shortestRound) // however large the fleet is
			err = h.pauses.wait(ctx, shortestRound)
		case errors.Is(err, errNoRoom), errors.Is(err, connectionpool.ErrServerFull), h.inside.WaitsForServer() && errors.Is(err, backend.ErrUnavailable):
			h.disconnect()
			waited, err = err, delay.Sleep(ctx, longestBackoff)
		}
		if err != nil && ctx.Err() != nil && waited != nil {
			return fmt.Errorf("%w: %w", waited, ctx.Err())
		} else if err != nil {
			return err
		}
	}
}

// keepShare keeps the member in the fleet until ctx ends or its pool has closed.
func (h *shareHolder) keepShare(ctx context.Context) {
	var delay backoff.Delay
	for {
		var err error
		if h.open {
			err = h.pauses.wait(ctx, time.Until(h.shareDue))
		} else {
			err = delay.Sleep(ctx, longestBackoff)
		}
		if err == nil {
			err = h.round(ctx)
		}
		if err == nil {
			delay = backoff.Delay{}
			continue
		}
		// The locks are gone, so there is no ceiling to keep to. The pool keeps what is
		// borrowed and one further connection, or a listener would shut every call out.
		closing := errors.Is(h.setCap(h.floor(), math.MaxInt), connectionpool.ErrPoolClosed)
		h.disconnect()
		if ctx.Err() != nil || closing && h.pool.Stats().Open == 0 {
			return
		}
		h.publish(0, 0, err)
		h.inside.Warn("the fleet's control session is lost: until it is back, the pool keeps one connection, and pauses stay in force", "", err)
	}
}

// publish tells the metrics and the page how the member stands.
func (h *shareHolder) publish(share, members int, trouble error) {
	h.report.Share, h.report.Members, h.report.Trouble = share, members, trouble
	h.inside.Fleet().Store(new(h.report))
}

func (h *shareHolder) disconnect() {
	if h.open {
		h.control.close()
		h.pauses.lostControl()
	}
	h.open, h.report.Demand, h.shareDue = false, 0, time.Time{}
	clear(h.freeSince)
}

func (h *shareHolder) leave() {
	h.disconnect()
	h.pauses.close()
	h.inside.Fleet().Store(nil)
}

// round looks at the fleet once, and moves towards the member's share.
func (h *shareHolder) round(ctx context.Context) error {
	if !h.open {
		if err := h.control.open(ctx); err != nil {
			return err
		}
		h.open = true
	}
	t, err := h.pauses.look(ctx)
	if err != nil || time.Now().Before(h.shareDue) {
		return err
	}
	defer func() { h.shareDue = time.Now().Add(max(shortestRound, time.Duration(h.members)*roundPerMember)) }()
	claims, mine := t.claims(), t.held()
	wanted := h.demand.update(h.pool, unclaimed(claims, h.budget), time.Now())
	claims[t.self] = wanted
	h.members = len(claims)
	if len(mine) < smallestBudget && h.members*smallestBudget > h.budget {
		return fmt.Errorf("%w: the budget is %d, and each of the %d others needs %d", errNoRoom, h.budget, h.members-1, smallestBudget)
	}
	if wanted != h.report.Demand {
		if err := h.control.announce(ctx, wanted); err != nil {
			return err
		}
		h.report.Demand = wanted
	}
	return h.follow(ctx, t, mine, share(claims, t.self, h.budget))
}

// follow moves the cap and the locks towards share. mine are the locks that it holds.
func (h *shareHolder) follow(ctx context.Context, t lockTable, mine []int, share int) error {
	floor, held := h.floor(), len(mine)
	listening := h.demand.withListeners
	share = max(share, listening)
	limit := max(floor, min(share, held-1))
	err := h.setCap(limit, max(held-1, h.inside.Usable()))
	usable, stats := h.inside.Usable(), h.pool.Stats()
	if errors.Is(err, connectionpool.ErrPoolClosed) {
		if stats.Open == 0 {
			return errLeft
		}
		share, usable, listening = 0, 0, 0
	}

	free, settled := h.freeSlots(t)
	got := 0
	switch needed := 1 + max(usable, stats.Open, listening); {
	case held < needed: // these sessions exist already, or all calls wait behind a listener, so it takes locks that are in quarantine too
		slices.Reverse(free)
		got, err = h.control.lock(ctx, free, needed-held)
	case held < 1+share:
		got, err = h.control.lock(ctx, settled[:max(len(settled)-keptFree(h.members, h.budget), 0)], 1+share-held)
	default:
		keep := max(needed, 1+share)
		held, err = keep, h.control.unlock(ctx, mine[keep:])
	}
	if err != nil {
		return err
	}
	held += got
	if held == 0 {
		return fmt.Errorf("%w: all of the budget of %d is taken", errNoRoom, h.budget) // so even the control session must go
	}
	if higher := min(share, held-1); higher > limit {
		_ = h.setCap(higher, held-1)
	}
	h.covered = held > limit
	h.publish(held-1, h.members, nil)
	return nil
}

// freeSlots returns the slots that nobody holds, and those of them that are out of quarantine.
func (h *shareHolder) freeSlots(t lockTable) (free, settled []int) {
	now := time.Now()
	for slot := range h.freeSince {
		since := &h.freeSince[slot]
		if _, taken := t.slots[slot]; taken {
			*since = time.Time{}
			continue
		}
		free = append(free, slot)
		if since.IsZero() {
			*since = now
		} else if now.Sub(*since) >= quarantine {
			settled = append(settled, slot)
		}
	}
	return free, settled
}

// floor returns the cap that the member keeps whatever its share is: that of the minimums which it has covered.
func (h *shareHolder) floor() int {
	stats := h.pool.Stats()
	return max(1, min(stats.MinConnections, stats.MaxConnections))
}

// setCap does not wait for borrowers, whose connections close as they come back. Until
// then the pool keeps room for other callers above them, up to ceiling.
func (h *shareHolder) setCap(n, ceiling int) error {
	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	if err := h.inside.Resize(ctx, n, ceiling); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return nil
}
