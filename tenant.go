package connectionpool

import (
	"io"
	"time"

	"github.com/connectionpool/connectionpool/internal/list"
)

// A tenant is the manager's record of one key: its connections, its queue and
// its standing. It exists only while it has something to remember.
type tenant[K comparable, C io.Closer] struct {
	key K
	tally

	slots  list.List[slot[K, C]]   // all of them
	parked list.List[slot[K, C]]   // idle or being checked, longest unused first
	queue  list.List[waiter[K, C]] // in order of arrival

	inheriting int // other tenants' slots that are being closed for this one
	awaited    int // its own checks and closes, which callers wait for rather than dial
	breaks     int // connections found dead; each casts doubt on those then idle

	line      line
	backlog   backlog
	servedAt  instant       // when its queue last moved, or formed
	holdTime  time.Duration // how long it keeps a connection, as a moving average
	lateFrom  instant       // since when its waits have been above QueueTarget, or forever
	backoff   backoff
	fullUntil instant  // until when it counts as having met a full server
	warming   []*watch // SetMinConnections calls that a failed dial must answer

	alarm                                      alarm
	changedLink, lineLink, lruLink, lengthLink list.Link[tenant[K, C]]
	failedLink                                 list.Link[tenant[K, C]]
}

func (s *scheduler[K, C]) tenantFor(key K) *tenant[K, C] {
	t := s.tenants[key]
	if t == nil {
		t = &tenant[K, C]{key: key, lateFrom: forever}
		t.changedLink.Item, t.lineLink.Item, t.lruLink.Item, t.lengthLink.Item, t.failedLink.Item = t, t, t, t, t
		t.alarm.ring = func() { s.touch(t) }
		s.tenants[key] = t
	}
	return t
}

// coming counts the connections that t is about to have.
func (t *tenant[K, C]) coming() int { return t.in[dialing] + t.inheriting }

// share is how much of the cap t holds.
func (t *tenant[K, C]) share() int { return t.connected() + t.coming() }

// touch has t reviewed before the next decision.
func (s *scheduler[K, C]) touch(t *tenant[K, C]) { s.changed.Add(&t.changedLink) }

// review acts on t's deadlines, and puts it in the line where it now belongs.
func (s *scheduler[K, C]) review(t *tenant[K, C]) {
	s.expireBackoff(t)
	s.shed(t)
	s.lineUp(t)
	t.changedLink.Remove()

	switch {
	case t.open+t.pending+t.minimum+t.inheriting > 0:
		t.failedLink.Remove()
	case t.backoff.err != nil:
		s.rememberFailure(t)
	default:
		s.forget(t)
	}
}

func (s *scheduler[K, C]) forget(t *tenant[K, C]) {
	t.failedLink.Remove()
	s.stopAlarm(&t.alarm)
	delete(s.tenants, t.key)
}
