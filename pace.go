package connectionpool

import "time"

// pace measures the dial time, which is the unit of every scheduling decision:
// it is what moving a slot to another tenant costs.
type pace struct {
	dialTime  time.Duration // a moving average of successful dials; 0 before the first
	quietTime time.Duration // the same, of those that ran beside few others
	moves     int           // slots that count against the ration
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

func (p *pace) record(took time.Duration, quiet bool) {
	p.dialTime = blend(p.dialTime, took)
	if quiet {
		p.quietTime = blend(p.quietTime, took)
	}
}

func blend(average, took time.Duration) time.Duration {
	took = max(took, shortestUnit)
	if average == 0 {
		return took
	}
	// One tenant's slow server must not set everybody's pace.
	return average + (min(took, 4*average)-average)/4
}

// coldAfter is how long a connection must have been idle to be taken outside
// the ration. If dials are slow only because the server is far, more of them at
// once cost nothing, and it is half a dial time. If they slow each other down,
// more of them only empty the pool, and it rises steeply.
func (p *pace) coldAfter() time.Duration {
	const worst = 2.5
	slowdown := worst
	if p.quietTime > 0 {
		slowdown = min(max(float64(p.dialTime)/float64(p.quietTime), 1), worst)
	}
	squared := slowdown * slowdown
	return time.Duration(float64(p.unit()) / 2 * squared * squared)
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
