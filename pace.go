package connectionpool

import "time"

// pace measures the dial time, which is the unit of every scheduling decision:
// it is what moving a slot to another tenant costs.
type pace struct {
	dialTime  time.Duration // a moving average of successful dials; 0 before the first
	quietTime time.Duration // the same, of those that ran beside few others
	moves     int           // slots on their way to a tenant, less those that hang
	window    float64       // how many there may be when an idle connection is taken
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

func blend(average, took time.Duration) time.Duration {
	took = max(took, shortestUnit)
	if average == 0 {
		return took
	}
	// One tenant's slow server must not set everybody's pace.
	return average + (min(took, 4*average)-average)/4
}

// recordDial notes that c's dial has succeeded, and steers the window. If dials
// are slow only because the server is far, more at once cost nothing. If they
// slow each other down, more at once only empty the pool of connections.
func (s *scheduler[K, C]) recordDial(c *slot[K, C]) {
	p, took := &s.pace, s.now-c.since
	p.dialTime = blend(p.dialTime, took)
	crowded := false
	switch {
	case c.quiet && s.in[dialing] <= s.ration():
		p.quietTime = blend(p.quietTime, took)
	case p.quietTime == 0:
		// With so many starved it is worth narrowing, to have something to compare with.
		crowded = s.lines[starved].Len() > s.cfg.MaxConnections/2
	default:
		crowded = min(took, p.dialTime) > p.quietTime*5/4
	}
	if crowded {
		p.window = max(min(p.window, float64(s.in[dialing]))-1, float64(s.ration()))
	} else {
		p.window += 0.25
	}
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
