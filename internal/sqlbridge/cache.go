package sqlbridge

import (
	"database/sql/driver"
	"errors"
	"strings"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/list"
	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// statementClock numbers all statements in the order in which they are made, both those
// of users and those of drivers.
var statementClock atomic.Uint64

// A prepared is a driver's statement, and who is using it.
type prepared struct {
	driver.Stmt
	query      string
	users      int  // pins, running calls and open rows
	failed     bool // it has given an error, so a migration may have broken it
	madeAt     uint64
	generation uint64    // of its cache, when it was made
	user       *userStmt // that last ran it, or nil
	binding    *binding  // of its Prepare, which a driver may use for as long as the statement is in use; or nil
	link       list.Link[prepared]
}

// A cache holds every statement that is prepared on one connection. The Conn's lock guards it.
// It never talks to the driver: call Conn.closeDropped after any change.
type cache struct {
	size       int
	generation uint64               // advances when the text of a statement may have come to mean something else
	byQuery    map[string]*prepared // those worth keeping
	busy       list.List[prepared]
	idle       list.List[prepared] // least recently used first
	dropped    list.List[prepared] // to be closed

	// Under database/sql a statement stays prepared for exactly as long as its user keeps it open. That is how
	// a plain driver is treated unless the user has asked for a cache. byUser is nil otherwise.
	byUser  map[*userStmt]*prepared
	open    list.List[prepared] // those of byUser that are not busy
	sweptAt uint64              // closedUserStmts, when it last looked for closed ones
}

const defaultCacheSize = 64

// newCache takes the size that the user has set.
func newCache(size int, info backend.Info) cache {
	switch {
	case info.Plain && size <= 0:
		return cache{byUser: make(map[*userStmt]*prepared)}
	case size == 0:
		size = defaultCacheSize
	}
	if info.StatementLimit > 0 {
		size = min(size, info.StatementLimit-1)
	}
	return cache{size: max(size, 0)}
}

// take returns the cached statement for query, or nil if there is none that may be used. One may
// not be used if it is busy, or if the session has changed since it was prepared. Nor may it
// be older than the user's own statement p: under plain sql.DB, Prepare sees the present schema.
func (c *cache) take(query string, p *pin) *prepared {
	if p != nil && c.byUser[p.user] != nil {
		st := c.byUser[p.user]
		st.users++
		c.busy.PushBack(&st.link)
		return st
	}
	st := c.byQuery[query]
	if st != nil && (st.generation != c.generation || p != nil && st.madeAt < p.user.madeAt) {
		c.drop(st)
		return nil
	}
	if st == nil || st.users > 0 {
		return nil
	}
	st.users = 1
	c.busy.PushBack(&st.link)
	return st
}

// add takes in a new statement, as if from take.
func (c *cache) add(query string, raw driver.Stmt, p *pin) *prepared {
	st := &prepared{Stmt: raw, query: query, users: 1, madeAt: statementClock.Add(1), generation: c.generation}
	st.link.Item = st
	c.busy.PushBack(&st.link)
	if c.byUser != nil && p != nil && p.user.view != nil {
		c.byUser[p.user] = st
	}
	// To lib/pq and go-mssqldb, preparing these starts a bulk load that runs once.
	if c.size > 0 && c.byQuery[query] == nil && !sqltext.StartsWith(query, "COPY", "INSERTBULK") {
		if c.byQuery == nil {
			c.byQuery = make(map[string]*prepared)
		}
		c.byQuery[query] = st
	}
	return st
}

// put ends one use of st. After the last, st is idle if it is cached, and otherwise is dropped.
func (c *cache) put(st *prepared) {
	st.users--
	if st.users > 0 {
		return
	}
	st.binding.release()
	st.binding = nil
	if c.byUser[st.user] == st && !st.user.isClosed() {
		c.open.PushBack(&st.link)
		return
	}
	if c.byQuery[st.query] != st {
		delete(c.byUser, st.user)
		c.dropped.PushBack(&st.link)
		return
	}
	c.idle.PushBack(&st.link)
	if c.idle.Len() > c.size {
		c.forget(c.idle.Front().query)
	}
}

// putAll ends every use, when a loan does.
func (c *cache) putAll() {
	for st := range c.busy.All {
		st.users = 1
		c.put(st)
	}
}

// forget has query prepared anew the next time, also for those who have it pinned.
func (c *cache) forget(query string) {
	if st := c.byQuery[query]; st != nil {
		st.failed = true
		c.drop(st)
	}
}

func (c *cache) drop(st *prepared) {
	delete(c.byQuery, st.query)
	if st.users == 0 {
		c.dropped.PushBack(&st.link)
	}
}

// dropIfClosed drops st, which may be nil, if its user has closed it. pgx would
// otherwise run the same text through it, with the types that it had then.
func (c *cache) dropIfClosed(st *prepared) {
	if st != nil && st.user != nil && st.user.isClosed() {
		c.drop(st)
	}
}

// dropClosedByUsers drops the open statements that their users have closed since the last loan.
func (c *cache) dropClosedByUsers() {
	if c.open.Len() == 0 {
		return
	}
	closed := closedUserStmts.Load()
	if closed == c.sweptAt {
		return
	}
	c.sweptAt = closed
	for st := range c.open.All {
		if st.user.isClosed() {
			delete(c.byUser, st.user)
			c.dropped.PushBack(&st.link)
		}
	}
}

// emptyIfServerFull empties the cache for good if err says that the server has too many
// statements, and reports whether that has freed any.
func (c *cache) emptyIfServerFull(err error) bool {
	if !strings.Contains(err.Error(), "max_prepared_stmt_count") {
		return false
	}
	c.size = 0
	for st := range c.idle.All {
		c.drop(st)
	}
	return c.dropped.Len() > 0
}

func closeStatements(statements *list.List[prepared]) (err error) {
	for st := range statements.All {
		st.link.Remove()
		st.binding.release()
		err = errors.Join(err, st.Close())
	}
	return err
}

// closeDropped closes the dropped statements, unless rows are open: most protocols cannot carry anything else in
// the middle of a result. With no cache, each is dropped just when database/sql would close it, so the driver decides.
func (c *Conn) closeDropped() error {
	if c.statements.dropped.Len() == 0 || c.rows.Len() > 0 && c.statements.byUser == nil {
		return nil
	}
	err := closeStatements(&c.statements.dropped)
	if err != nil {
		c.worsenVerdict(backend.Doubtful)
	}
	return err
}
