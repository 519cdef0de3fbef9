package sqlbridge

import (
	"database/sql/driver"
	"errors"
	"strings"
	"sync/atomic"

	"github.com/connectionpool/connectionpool/internal/lend"
	"github.com/connectionpool/connectionpool/internal/list"
	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// ticks orders the making of statements, a user's and a driver's alike.
var ticks atomic.Uint64

// A prepared is a driver's statement, and who is using it.
type prepared struct {
	driver.Stmt
	query  string
	users  int  // pins, running calls and open rows
	failed bool // a migration may have broken it
	born   uint64
	era    uint64 // of its cache, when it was made
	pin    *pin   // of the user's statement that last ran it, or nil
	link   list.Link[prepared]
}

// A cache holds every statement that is prepared on one connection.
type cache struct {
	size    int
	era     uint64               // advances when the text of a statement may have come to mean something else
	byQuery map[string]*prepared // those worth keeping
	busy    list.List[prepared]
	idle    list.List[prepared] // least recently used first
	spent   list.List[prepared] // to be closed
}

// take returns the kept statement for query, if nobody is using it and it means
// what one prepared now would. For a user's statement, which has a pin, it may
// be no older than that statement, as under plain sql.DB.
func (c *cache) take(query string, p *pin) *prepared {
	st := c.byQuery[query]
	if st != nil && (st.era != c.era || p != nil && st.born < p.born) {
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
func (c *cache) add(query string, raw driver.Stmt) *prepared {
	st := &prepared{Stmt: raw, query: query, users: 1, born: ticks.Add(1), era: c.era}
	st.link.Item = st
	c.busy.PushBack(&st.link)
	// To lib/pq and go-mssqldb, preparing these starts a bulk load that runs once.
	if c.size > 0 && c.byQuery[query] == nil && !sqltext.StartsWith(query, "COPY", "INSERTBULK") {
		if c.byQuery == nil {
			c.byQuery = make(map[string]*prepared)
		}
		c.byQuery[query] = st
	}
	return st
}

func (c *cache) put(st *prepared) {
	if st.users--; st.users > 0 {
		return
	}
	if c.byQuery[st.query] != st {
		c.spent.PushBack(&st.link)
		return
	}
	c.idle.PushBack(&st.link)
	if c.idle.Len() > c.size {
		c.forget(c.idle.Front().query)
	}
}

// putAll ends every use, when a session does.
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
		c.spent.PushBack(&st.link)
	}
}

// dropIfClosed drops st, which may be nil, if its user has closed it. pgx would
// otherwise run the same text through it, with the types that it had then.
func (c *cache) dropIfClosed(st *prepared) {
	if st != nil && st.pin != nil && st.pin.closed.Load() {
		c.drop(st)
	}
}

// giveWay empties the cache for good if err says that the server has too many
// statements, and reports whether that has freed any.
func (c *cache) giveWay(err error) bool {
	if !strings.Contains(err.Error(), "max_prepared_stmt_count") {
		return false
	}
	c.size = 0
	for st := range c.idle.All {
		c.drop(st)
	}
	return c.spent.Len() > 0
}

func closeStatements(statements *list.List[prepared]) (err error) {
	for st := range statements.All {
		st.link.Remove()
		err = errors.Join(err, st.Close())
	}
	return err
}

// trim closes the spent statements, unless rows are open: most protocols cannot
// carry anything else in the middle of a result.
func (c *Conn) trim() error {
	if c.statements.spent.Len() == 0 || c.rows.Len() > 0 {
		return nil
	}
	err := closeStatements(&c.statements.spent)
	if err != nil {
		c.judge(lend.Doubtful)
	}
	return err
}
