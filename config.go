package connectionpool

import (
	"fmt"
	"log/slog"
	"math"
	"time"

	"github.com/connectionpool/connectionpool/internal/alarm"
)

// Config sets up a [ConnectionPool] or a [ConnectionManager]. Only
// MaxConnections is required. Zero means the default, and a negative duration
// or size turns the thing off.
type Config struct {
	// MaxConnections is the cap, across all tenants. It counts connections
	// that are being opened or closed too.
	MaxConnections int

	// MaxPerDetails is the most connections for one tenant, so that a tenant that
	// hangs or floods leaves room for the others.
	//
	// Default: once a second tenant has called, one tenant may use two thirds of the
	// cap, such as 14 of 20. That follows the cap when it changes, and does not apply to
	// a cap of 4 or less. A tenant's own WithDB or listener is no second tenant.
	MaxPerDetails int

	// Reserve keeps this many slots for tenants that have no busy one, so that
	// slow statements, leaks and dead links cannot shut a newcomer out. Busy is
	// anything but idle. It must be below MaxConnections. If the cap is later
	// lowered, the reserve shrinks with it. Default: 0.
	Reserve int

	// MaxConcurrentDials is the most dials at once. 1 suits a dialer that is
	// not safe for concurrent use. Default: no limit.
	MaxConcurrentDials int

	// MaxPending is the most callers that may wait. Past it, the newest caller
	// in the longest queue gets [ErrPoolExhausted]. Default: 100,000.
	MaxPending int

	// FailFast refuses a caller with [ErrPoolExhausted] when every connection
	// that it could get is in use, instead of making it wait. One that cannot
	// start its dial within a few dial times is refused too.
	FailFast bool

	// AcquireTimeout bounds the wait for a connection, not the statement.
	// The caller gets [ErrAcquireTimeout]. Default: 30 s.
	AcquireTimeout time.Duration

	// DialTimeout bounds one dial, switch or health check. Default: 10 s.
	DialTimeout time.Duration

	// QueueTarget turns on load shedding, for each tenant apart. Once its
	// waits have stayed above it for QueueInterval, callers who have waited
	// twice the target get [ErrOverloaded]. Default: off.
	QueueTarget time.Duration

	// QueueInterval is how long waits may stay above QueueTarget. Default: 2 s.
	QueueInterval time.Duration

	// IdleTimeout closes a connection that nobody has used for this long.
	// A health check is not a use. Default: off.
	IdleTimeout time.Duration

	// MaxLifetime closes a connection at this age, less 0 to 20% so that those
	// opened together expire apart. It never cuts a borrower short. Default: 1 h.
	MaxLifetime time.Duration

	// HealthCheckInterval is how often an idle connection is pinged. Default: 1 min.
	HealthCheckInterval time.Duration

	// CheckAfterIdle has a connection pinged before it is lent, if it has been
	// silent for longer than this. A nanosecond checks every time. Default: 1 s.
	CheckAfterIdle time.Duration

	// MaxHoldTime takes a connection back from its holder: the statement is
	// cancelled, the connection is closed, and the holder gets
	// [ErrHoldTimeout]. [ConnectionPool.WithDB] is exempt. Default: off.
	MaxHoldTime time.Duration

	// LeakWarning logs a warning, with the stack that took the connection, when
	// one has been held for this long. Each call then records its whole
	// stack, and not only its own line. Default: off.
	LeakWarning time.Duration

	// RotateIdle lends the connection that has been idle longest. The default
	// is the latest, which lets the surplus reach IdleTimeout.
	RotateIdle bool

	// DiscardOnError closes a connection after any error from a statement, or
	// from the function given to WithTx or WithConnection.
	DiscardOnError bool

	// StatementCacheSize is how many prepared statements each connection keeps for reuse. A ConnectionManager refuses it.
	// Default: 64 with the bundled dialers. With any other driver there is no cache, and a statement stays
	// prepared for as long as its Stmt is open, as under database/sql.
	StatementCacheSize int

	// Logger gets a debug record for each dial, lend, return, queue, evict and
	// close, and warnings. Its handler runs on a goroutine of its own; records
	// are dropped if it falls far behind. Default: warnings go to [slog.Default].
	Logger *slog.Logger

	// WaitForServer keeps callers waiting while their server cannot be reached, is
	// starting or stopping, or takes no connections just now. Otherwise they get the
	// dial's error. A caller whose wait ends gets that error too. A refused login and an
	// unknown tenant still fail at once. With any dialer, a *net.OpError and a dial that
	// times out count as a server that cannot be reached.
	WaitForServer bool

	// ReadAhead is how many bytes of one result the pool may read into memory. It does so when rows are
	// open but not being read while another caller waits for a connection, and then gives theirs back.
	// The rows of a Tx, a Conn or WithDB are never read ahead. All results together keep at most 64 times
	// this. A ConnectionManager refuses it. Default: 1 MiB.
	ReadAhead int
}

// forever is a duration that is turned off.
const forever = alarm.Never

// settings are a Config with its defaults filled in. The present cap is the policy's.
type settings struct {
	Config
	limitsByDefault bool // MaxPerDetails was not set
}

// resolved replaces zero with the default and "off" with a limit that is never
// reached, so that no other code has those two cases.
func (c Config) resolved() settings {
	limitsByDefault := c.MaxPerDetails == 0
	c.MaxPerDetails = resolve(c.MaxPerDetails, math.MaxInt, math.MaxInt)
	c.Reserve = max(c.Reserve, 0)
	c.MaxConcurrentDials = resolve(c.MaxConcurrentDials, math.MaxInt, math.MaxInt)
	c.MaxPending = resolve(c.MaxPending, 100_000, math.MaxInt)
	c.AcquireTimeout = resolve(c.AcquireTimeout, 30*time.Second, forever)
	c.DialTimeout = resolve(c.DialTimeout, 10*time.Second, forever)
	c.QueueTarget = resolve(c.QueueTarget, forever, forever)
	c.QueueInterval = resolve(c.QueueInterval, 2*time.Second, forever)
	c.IdleTimeout = resolve(c.IdleTimeout, forever, forever)
	c.MaxLifetime = resolve(c.MaxLifetime, time.Hour, forever)
	c.HealthCheckInterval = resolve(c.HealthCheckInterval, time.Minute, forever)
	c.CheckAfterIdle = resolve(c.CheckAfterIdle, time.Second, forever)
	c.MaxHoldTime = resolve(c.MaxHoldTime, forever, forever)
	c.LeakWarning = resolve(c.LeakWarning, forever, forever)
	if c.ReadAhead == 0 {
		c.ReadAhead = 1 << 20
	}
	c.ReadAhead = max(c.ReadAhead, 0)
	return settings{c, limitsByDefault}
}

func resolve[T int | time.Duration](value, fallback, off T) T {
	switch {
	case value == 0:
		return fallback
	case value < 0:
		return off
	}
	return min(value, off)
}

func checkCap(n int) error {
	if n < 1 {
		return fmt.Errorf("connectionpool: MaxConnections is %d, and must be at least 1", n)
	}
	return nil
}

func (c Config) check() error {
	if err := checkCap(c.MaxConnections); err != nil {
		return err
	}
	if c.Reserve >= c.MaxConnections {
		return fmt.Errorf("connectionpool: Reserve is %d, and must be below MaxConnections, which is %d", c.Reserve, c.MaxConnections)
	}
	return nil
}
