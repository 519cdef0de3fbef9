package mysql

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool"
)

// WithSharedSessions has tenants with an equal Auth, password included, share sessions. A session then moves from one
// database to another by a switch, in one round trip, and not by a close and a dial. Afterwards it is as a new dial would have
// made it: the server has dropped the last tenant's variables, role, locks, temporary tables and prepared statements, the DSN's
// parameters are set again, and the hook of [WithAfterConnect] has run.
//
// The functions of [WithRoute], [WithCredentials] and [WithBeforeConnect] run for each switch too, so they must be quick.
// A tenant gets a dial if the config that they give it differs in any way from the session's. Functions are equal only if they
// are the same value, so make a dial function once, outside the hook.
//
// A session is dialed anew if a default of the server's that a reset would miss has changed, and within a second of a change to its account.
//
// Where a session cannot be reset, each move is a dial as without this option, and the pool logs why once. That is so with
// compression, on a server that has an init_connect, behind a proxy that does not pass the reset on, and with a version of the
// driver that the pool does not know.
func WithSharedSessions() Option {
	return func(d *Dialer) { d.sharing = new(sharing) }
}

// sharing sorts a dialer's tenants into those that can share sessions. At first all are taken to be alike, since to ask
// for a route or a login may be too slow for every call. A switch finds out if one is not. It is safe for concurrent use.
type sharing struct {
	mu           sync.RWMutex
	newer, older map[uint64]string // the kinds of the tenants that were not alike, by the hashes of their details

	hindrances sync.Map // from a server's address to a failedTry
	warned     sync.Map // has the texts of those that have been logged
}

// mostKinds bounds each half of the tenants that are remembered. One that is forgotten costs another switch.
const mostKinds = 1 << 14

var seed = maphash.MakeSeed()

// kindOf returns the pool's name for the sessions that a tenant shares, which is one that no database can have.
func (s *sharing) kindOf(d connectionpool.Details) string {
	tenant := maphash.Comparable(seed, d)
	s.mu.RLock()
	defer s.mu.RUnlock()
	return cmp.Or(s.newer[tenant], s.older[tenant], unsorted)
}

// remember has a tenant share only with those that have the same fingerprint.
func (s *sharing) remember(d connectionpool.Details, f fingerprint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.newer == nil || len(s.newer) >= mostKinds {
		s.newer, s.older = make(map[uint64]string), s.newer
	}
	s.newer[maphash.Comparable(seed, d)] = kindWith(f)
}

// unsorted is the kind of the tenants that have not been found to differ from any other.
const unsorted = "shared "

func kindWith(f fingerprint) string {
	return unsorted + strconv.FormatUint(maphash.Comparable(seed, f), 36) + " "
}

// mayServe reports whether a session that is dialed with config may be shared by the tenants of a kind. It may not
// if its tenant has moved since it was sorted. The others would decline it, and be sorted into the same kind again.
func mayServe(kind string, config *mysql.Config) bool {
	return kind == unsorted || kind == kindWith(fingerprintOf(config))
}

// A failedTry is a reset that did not work. That may have been chance, so another is tried after a while.
type failedTry struct {
	why error
	at  time.Time
}

// knownHindrance returns why a reset has recently failed on a server, or nil.
func (s *sharing) knownHindrance(addr string) error {
	if try, found := s.hindrances.Load(addr); found && time.Since(try.(failedTry).at) < time.Minute {
		return try.(failedTry).why
	}
	return nil
}

// warnOnce returns why, unless it has done so before.
func (s *sharing) warnOnce(why error) error {
	kind, _, _ := strings.Cut(why.Error(), ":")
	if _, done := s.warned.LoadOrStore(kind, true); done {
		return nil
	}
	return fmt.Errorf("mysql: %w", why)
}
