package connectionpool

import "time"

// pace measures the dial time, which is the unit of every scheduling decision:
// it is what moving a slot to another tenant costs.
type pace struct {
	dialTime        time.Duration // a moving average of successful dials; 0 before the first
	moves           int           // slots that count against the ration
	starvedWentLast bool
}

const (
	firstGuess = 10 * time.Millisecond
	// Below this, the scheduler's own timers would cost more than the dials they save.
	shortestUnit = time.Millisecond
)

func (p *pace) unit() time.Duration {
	if p.dialTime == 0 {
		return firstGuess
	}
	return p.dialTime
}

func (p *pace) record(took time.Duration) {
	took = max(took, shortestUnit)
	if p.dialTime == 0 {
		p.dialTime = took
		return
	}
	// One tenant's slow server must not set everybody's pace.
	p.dialTime += (min(took, 4*p.dialTime) - p.dialTime) / 4
}

// A backlog tells a queue that keeps forming from one that comes and goes. Its
// level rises while there is a queue, and falls while there is none.
type backlog struct {
	level time.Duration
	since instant // when the queue last formed or emptied
}

func (b *backlog) form(now instant) {
	b.level, b.since = max(b.level-(now-b.since), 0), now
}

func (b *backlog) empty(now instant, unit time.Duration) {
	b.level, b.since = min(b.level+(now-b.since), 2*unit), now
}

// reaches returns when the level gets to limit, if the queue stays.
func (b *backlog) reaches(limit time.Duration) instant { return b.since + limit - b.level }
