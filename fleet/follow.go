package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backoff"
	"github.com/connectionpool/connectionpool/internal/inside"
)

const (
	// A member that waits for answers reads the locks this often at first, and less often the longer it waits.
	quickestPoll = 10 * time.Millisecond
	// A member that joins this soon after a pause may have learned where tenants live before it.
	recentFor = time.Minute
)

// pauses is a member's part in the fleet's pauses and suspensions: those that it asks for, and those that it follows.
type pauses struct {
	pool     inside.Pool[connectionpool.Details]
	control  control
	life     context.Context
	endLife  context.CancelFunc
	workers  sync.WaitGroup // one for each stoppage
	standing atomic.Int64   // the weight of the requests that have not ended

	mu            sync.Mutex
	requests      []*request
	stoppages     map[int]*stoppage // by their notices' numbers
	reload        func(context.Context, string) error
	reloadPending bool               // it had no reload to call when it should have called one
	changedAt     time.Time          // when a caller or a worker last changed something
	unseen        bool               // the member's goroutine has not looked since
	wake          context.CancelFunc // ends that goroutine's wait

	// These are the member's goroutine's.
	hasRead  bool           // in any control session
	cutOff   bool           // it has lost its control session since it last read the locks
	expires  bool           // the session is set to expire
	noticeAt time.Time      // when it last saw a notice
	names    map[int]string // of the members that it waits for
}

// A stoppage is the pool's own pause or suspension for one notice.
type stoppage struct {
	end   context.CancelFunc
	empty bool // the pool has no connection left for it
}

func newPauses(pool inside.Pool[connectionpool.Details], c control) *pauses {
	p := &pauses{pool: pool, control: c, stoppages: make(map[int]*stoppage), names: make(map[int]string), wake: func() {}}
	p.life, p.endLife = context.WithCancel(context.Background())
	return p
}

// close ends every stoppage, without a reload.
func (p *pauses) close() {
	p.locked(p.endLife)
	p.workers.Wait()
}

func (p *pauses) locked(f func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f()
}

// change runs f, and has the member's goroutine look at what it has done.
func (p *pauses) change(f func()) {
	p.locked(func() {
		f()
		p.changedAt, p.unseen = time.Now(), true
		p.wake()
	})
}

// wait waits on the control session for d, or until there may be something to do.
func (p *pauses) wait(ctx context.Context, d time.Duration) error {
	woken, wake := context.WithCancel(ctx)
	defer wake()
	p.locked(func() {
		p.wake = wake
		if p.unseen {
			wake()
		}
		if slices.ContainsFunc(p.requests, func(r *request) bool { return r.ended || !r.answered }) {
			d = min(d, max(quickestPoll, time.Since(p.changedAt)/4))
		}
	})
	if err := p.control.wait(woken, d); woken.Err() == nil {
		return err
	}
	return ctx.Err()
}

// lostControl notes that the control session has ended, and with it the member's notices.
// Its stoppages stay, since it cannot tell whether they have ended.
func (p *pauses) lostControl() {
	p.cutOff = p.hasRead
	p.locked(func() {
		for _, r := range p.requests {
			r.posted, r.allAnswered, r.lapsed, r.awaited = false, r.answered, r.lapsed || r.answered, noControlSession
		}
	})
}

// look reads the locks, once the member's own notices are as its callers want them, and follows all that stand.
func (p *pauses) look(ctx context.Context) (t lockTable, err error) {
	missed := p.cutOff
	for changed := true; changed; {
		var requests []*request
		p.locked(func() { requests, p.unseen = slices.Clone(p.requests), false })
		if t, err = p.control.read(ctx); err != nil {
			return t, err
		}
		changed, missed = false, missed || t.missed
		for _, r := range requests {
			changes, done, err := p.serveRequest(ctx, r, t)
			if err != nil {
				return t, err
			}
			changed = changed || changes
			if done {
				p.locked(func() { p.requests = slices.DeleteFunc(p.requests, func(other *request) bool { return other == r }) })
			}
		}
		if err := p.putInForce(ctx, requests); err != nil {
			return t, err
		}
		if len(requests) == 0 {
			clear(p.names)
		}
	}
	if err := p.beginNew(ctx, t); err != nil {
		return t, err
	}
	p.locked(func() {
		p.reloadPending = p.reloadPending || !p.hasRead && len(t.marks[recentKind]) > 0
		if missed {
			p.catchUp()
		}
		for number, s := range p.stoppages {
			if t.marks[noticeKind+number] == nil {
				s.end()
			}
		}
	})
	p.hasRead, p.cutOff = true, false
	return t, p.postAnswers(ctx, t)
}

// beginNew begins a stoppage for each notice that has none.
func (p *pauses) beginNew(ctx context.Context, t lockTable) error {
	for key, posters := range t.marks {
		number, known := key&numberMask, false
		if key-number != noticeKind {
			continue
		}
		p.noticeAt = time.Now()
		if p.locked(func() { known = p.stoppages[number] != nil }); known {
			continue
		}
		n, stands, err := p.control.readNotice(ctx, number, posters[0])
		if err != nil {
			return err
		}
		p.locked(func() {
			if stands {
				p.stoppages[number] = p.begin(n, func() { delete(p.stoppages, number) })
			} else { // it has just ended, and can have been in force only before this member joined
				p.reloadPending = p.reloadPending || !p.hasRead
			}
		})
	}
	return nil
}

// postAnswers brings the member's marks up to date.
func (p *pauses) postAnswers(ctx context.Context, t lockTable) error {
	var wanted, unwanted []int
	if !p.noticeAt.IsZero() && time.Since(p.noticeAt) < recentFor {
		wanted = append(wanted, recentKind)
	}
	p.locked(func() {
		for number, s := range p.stoppages {
			if s.empty {
				wanted = append(wanted, answerKind+number)
			}
		}
	})
	for key, holders := range t.marks {
		if kind := key &^ numberMask; kind != answerKind && kind != recentKind || !slices.Contains(holders, t.self) {
			continue
		}
		if i := slices.Index(wanted, key); i >= 0 {
			wanted = slices.Delete(wanted, i, i+1)
		} else {
			unwanted = append(unwanted, key)
		}
	}
	return p.control.mark(ctx, wanted, unwanted)
}

// begin stops the pool's calls for a notice. Once the result has been ended, it reloads, lets them
// go on, and calls forget. The mutex must be held, and is while forget runs.
func (p *pauses) begin(n notice, forget func()) *stoppage {
	gone, resume := p.pool.Stop(n.db, n.suspend)
	standing, end := context.WithCancel(p.life)
	s := &stoppage{end: end}
	p.workers.Go(func() {
		select {
		case err := <-gone:
			p.change(func() { s.empty = err == nil || errors.Is(err, connectionpool.ErrPoolClosed) })
			<-standing.Done()
		case <-standing.Done():
		}
		if n.suspend { // which would fail the calls of reload too, so a pause takes its place
			endSuspension := resume
			_, resume = p.pool.Stop(n.db, false)
			endSuspension()
		}
		for delay := new(backoff.Delay); p.life.Err() == nil && p.tryReload(n.db) != nil; {
			_ = delay.Sleep(p.life, longestBackoff)
		}
		resume()
		p.change(forget)
	})
	return s
}

// catchUp holds all calls until the member has reloaded, and has every connection replaced, since
// any may lead to a tenant's old place. The mutex must be held.
func (p *pauses) catchUp() {
	if p.life.Err() == nil {
		p.begin(notice{}, func() {}).end()
	}
}

func (p *pauses) setReload(reload func(context.Context, string) error) {
	p.locked(func() {
		p.reload = reload
		if p.reloadPending && reload != nil {
			p.reloadPending = false
			p.catchUp()
		}
	})
}

func (p *pauses) tryReload(db string) (err error) {
	var reload func(context.Context, string) error
	p.locked(func() { reload, p.reloadPending = p.reload, p.reloadPending || p.reload == nil })
	if reload == nil {
		return nil
	}
	ctx, end := p.pool.PassPauses(p.life)
	defer end()
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
		if err != nil {
			p.pool.Warn("the function of the fleet's BeforeResume fails, and calls wait for it", db, err)
		}
	}()
	return reload(ctx, db)
}
