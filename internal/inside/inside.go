// Package inside lets this module's other packages reach into a pool, without
// the root package exporting what they need.
package inside

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/connectionpool/connectionpool/internal/sqlbridge"
)

// A Door is embedded in a ConnectionPool. D is connectionpool.Details, which this package cannot import.
type Door[D comparable] struct{ pool Pool[D] }

// NewDoor returns the door to pool.
func NewDoor[D comparable](pool Pool[D]) Door[D] { return Door[D]{pool} }

func (d *Door[D]) open() Pool[D] { return d.pool }

// Of returns the inside of a *connectionpool.ConnectionPool.
func Of[D comparable](pool interface{ open() Pool[D] }) Pool[D] { return pool.open() }

// Pool is the inside of one pool.
type Pool[D comparable] interface {
	// Bridge returns what runs the pool's calls, for those of package postgres.
	Bridge() *sqlbridge.Bridge[D]
	// CapFor returns the lowest cap under which the default of MaxPerDetails lets one tenant use so many connections.
	CapFor(busy int) int
	// Tenants returns a copy of every tenant's record, in no order.
	Tenants() []Tenant
	// Resize is SetMaxConnections, except that loans which are out when the cap is lowered do not
	// shut everybody out. Until they end, the pool keeps a little room above them, up to ceiling.
	Resize(ctx context.Context, n, ceiling int) error
	// Usable returns how many connections the pool may have: its cap, or more as Resize describes.
	Usable() int
	// Waits returns how long callers have waited.
	Waits() Waits
	// Stop begins a pause or a suspension of db, and does not wait. gone gets nil once no connection is left,
	// or ErrPoolClosed if the pool has stopped. A pause does not wait for WithDB. The empty name pauses every database.
	Stop(db string, suspend bool) (gone <-chan error, resume func())
	// PassPauses returns a context whose calls no pause holds up, until end is called.
	PassPauses(ctx context.Context) (_ context.Context, end func())
	// Warn logs a warning about db, which may be empty. One message comes once in 30 s at most.
	Warn(message, db string, err error)
	// WaitsForServer returns Config.WaitForServer.
	WaitsForServer() bool
	// Fleet returns the latest report of the pool's member, which is nil if it has none.
	Fleet() *atomic.Pointer[Fleet]
	// CapWanted returns the cap under which every call of Each would have all of its workers.
	CapWanted() int
}

// A Fleet is how a pool stands in its fleet. It never changes: the member replaces it.
type Fleet struct {
	Name       string
	Budget     int
	HighestCap int   // that the member may give its pool
	Share      int   // connections that its locks cover
	Demand     int   // connections that it could use
	Members    int   // 0 while it has no control session
	Trouble    error // why it has none
}

// A Tenant is how one tenant stands.
type Tenant struct {
	User, Database, Group, Target                    string
	InUse, Idle, Dialing, Checking, Closing, Pending int
	Weight, Max                                      int    // its party's; Max is 0 for none
	SharedDatabase                                   string // whose sessions it shares with other tenants, if any
	Limit                                            int    // the most slots that the user's own limits let it have
	Acquires, Dials, Switches                        int64
	QueueTime                                        time.Duration
	LongestWait                                      time.Duration
	Reason, Why                                      string // why its callers wait, as a name and in words; empty if none does
	Listens                                          bool   // its callers are listeners
	Suspended, Paused                                bool
	DialErr                                          error // of its last dial or switch, if that failed
	RetryIn                                          time.Duration
}

// Open returns how many slots t holds.
func (t Tenant) Open() int { return t.InUse + t.Idle + t.Dialing + t.Checking + t.Closing }
