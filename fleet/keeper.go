package fleet

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backoff"
	"github.com/connectionpool/connectionpool/internal/export"
	"github.com/connectionpool/connectionpool/internal/inside"
)

const (
	shortestRound = 500 * time.Millisecond
	// Rounds lengthen in a large fleet, which so reads the locks 100 times a second at most.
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
	read(ctx context.Context) (view, error)
	announce(ctx context.Context, demand int) error
	// lock takes up to n of the slots, and returns how many it got.
	lock(ctx context.Context, slots []int, n int) (int, error)
	unlock(ctx context.Context, slots []int) error
	// pause returns early, with an error, if the session ends.
	pause(ctx context.Context, d time.Duration) error
	close()
}

// A view is the fleet's locks at one moment.
type view struct {
	self   int
	slots  map[int]int // who holds each
	demand map[int]int // what each has announced
}

// A keeper holds one lock for its control session, and one for each connection that
// its pool has or may open: it locks before it raises the cap, and unlocks once a
// lower cap has taken hold.
type keeper struct {
	pool    *connectionpool.ConnectionPool
	budget  int
	control control
	demand  demand
	report  *export.Membership

	open      bool
	announced int
	freeSince []time.Time // for each slot; zero unless this session has seen it free
	members   int
	covered   bool // its locks cover its cap
}

func newKeeper(p *connectionpool.ConnectionPool, budget int, c control, report *export.Membership) *keeper {
	return &keeper{
		pool: p, budget: budget, control: c, report: report,
		demand: demand{most: p.MaxConnections(), reserve: p.Stats().Reserve}, freeSince: make([]time.Time, budget),
	}
}

// enter returns when the member has its first slots.
func (k *keeper) enter(ctx context.Context) error {
	if err := k.setCap(k.floor(), 0); err != nil {
		return err
	}
	var delay backoff.Delay
	var waited error
	for {
		err := k.round(ctx)
		switch {
		case err == nil && k.covered:
			return nil
		case err == nil:
			waited = fmt.Errorf("%w: the others still use all of the budget of %d", errNoRoom, k.budget)
			err = k.control.pause(ctx, shortestRound)
		case errors.Is(err, errNoRoom), errors.Is(err, connectionpool.ErrServerFull):
			k.disconnect()
			waited, err = err, sleep(ctx, delay.Next(longestBackoff))
		}
		if err != nil && ctx.Err() != nil && waited != nil {
			return fmt.Errorf("%w: %w", waited, ctx.Err())
		} else if err != nil {
			return err
		}
	}
}

// stay keeps the member in the fleet until ctx ends or its pool has closed.
func (k *keeper) stay(ctx context.Context) {
	var delay backoff.Delay
	for ctx.Err() == nil {
		var err error
		if k.open {
			err = k.control.pause(ctx, max(shortestRound, time.Duration(k.members)*roundPerMember))
		} else {
			err = sleep(ctx, delay.Next(longestBackoff))
		}
		if err == nil {
			err = k.round(ctx)
		}
		if err == nil {
			delay = backoff.Delay{}
			continue
		}
		// The locks are gone, so there is no ceiling to keep to. The pool keeps what is
		// borrowed and one further connection, or a listener would shut every call out.
		closing := errors.Is(k.setCap(k.floor(), math.MaxInt), connectionpool.ErrPoolClosed)
		k.disconnect()
		if closing && k.pool.Stats().Open == 0 {
			return
		}
		k.report.Update(func(f *export.Fleet) { f.Share, f.Members, f.Trouble = 0, 0, err })
	}
}

func (k *keeper) disconnect() {
	if k.open {
		k.control.close()
	}
	k.open, k.announced = false, 0
	clear(k.freeSince)
}

func (k *keeper) leave() {
	k.disconnect()
	k.report.End()
}

// round looks at the fleet once, and moves towards the member's share.
func (k *keeper) round(ctx context.Context) error {
	if !k.open {
		if err := k.control.open(ctx); err != nil {
			return err
		}
		k.open = true
	}
	v, err := k.control.read(ctx)
	if err != nil {
		return err
	}
	claims, mine := v.claims(), v.held()
	wanted := k.demand.measure(k.pool, spare(claims, k.budget), time.Now())
	claims[v.self] = wanted
	if k.members = len(claims); len(mine) < smallestBudget && k.members*smallestBudget > k.budget {
		return fmt.Errorf("%w: the budget is %d, and each of the %d others needs %d", errNoRoom, k.budget, k.members-1, smallestBudget)
	}
	if wanted != k.announced {
		if err := k.control.announce(ctx, wanted); err != nil {
			return err
		}
		k.announced = wanted
	}
	return k.follow(ctx, v, mine, share(claims, v.self, k.budget))
}

// follow moves the cap and the locks towards share, each in its safe order.
func (k *keeper) follow(ctx context.Context, v view, mine []int, share int) error {
	floor, held := k.floor(), len(mine)
	limit := max(floor, min(share, held-1))
	pool := inside.Of(k.pool)
	err := k.setCap(limit, max(held-1, pool.Usable()))
	usable, stats := pool.Usable(), k.pool.Stats()
	if errors.Is(err, connectionpool.ErrPoolClosed) {
		if stats.Open == 0 {
			return errLeft
		}
		share, usable = 0, 0
	}

	free, ripe := k.freeSlots(v)
	got := 0
	switch needed := 1 + max(usable, stats.Open); {
	case held < needed: // these sessions exist already, so any slot is better than none
		slices.Reverse(free)
		got, err = k.control.lock(ctx, free, needed-held)
	case held < 1+share:
		got, err = k.control.lock(ctx, ripe[:max(len(ripe)-door(k.members, k.budget), 0)], 1+share-held)
	default:
		keep := max(needed, 1+share)
		held, err = keep, k.control.unlock(ctx, mine[keep:])
	}
	if held += got; err != nil {
		return err
	} else if held == 0 {
		return fmt.Errorf("%w: all of the budget of %d is taken", errNoRoom, k.budget) // and this session is one too many
	}
	if higher := min(share, held-1); higher > limit {
		_ = k.setCap(higher, held-1)
	}
	k.covered = held > limit
	k.report.Update(func(f *export.Fleet) { f.Share, f.Demand, f.Members, f.Trouble = held-1, k.announced, k.members, nil })
	return nil
}

// freeSlots returns the slots that nobody holds, and those of them that are out of quarantine.
func (k *keeper) freeSlots(v view) (free, ripe []int) {
	now := time.Now()
	for slot := range k.freeSince {
		since := &k.freeSince[slot]
		if _, taken := v.slots[slot]; taken {
			*since = time.Time{}
			continue
		}
		if free = append(free, slot); since.IsZero() {
			*since = now
		} else if now.Sub(*since) >= quarantine {
			ripe = append(ripe, slot)
		}
	}
	return free, ripe
}

// floor returns the lowest cap that the pool accepts.
func (k *keeper) floor() int { return max(1, k.pool.Stats().MinConnections) }

// setCap does not wait for borrowers, whose connections close as they come back. Until
// then the pool keeps room for other callers above them, up to ceiling.
func (k *keeper) setCap(n, ceiling int) error {
	ctx, cancel := context.WithTimeout(context.Background(), closeWait)
	defer cancel()
	if err := inside.Of(k.pool).Resize(ctx, n, ceiling); !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	return nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
