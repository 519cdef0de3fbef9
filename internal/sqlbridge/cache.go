package sqlbridge

import (
	"database/sql/driver"
	"errors"

	"github.com/connectionpool/connectionpool/internal/list"
	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// A prepared is a driver's statement, and who is using it.
type prepared struct {
	driver.Stmt
	query  string
	users  int  // pins, running calls and open rows
	failed bool // a migration may have broken it
	link   list.Link[prepared]
}

// A cache holds every statement that is prepared on one connection.
type cache struct {
	size    int
	byQuery map[string]*prepared // those worth keeping
	busy    list.List[prepared]
	idle    list.List[prepared] // least recently used first
	spent   list.List[prepared] // to be closed
}

// take returns the kept statement for query, if nobody is using it.
func (c *cache) take(query string) *prepared {
	st := c.byQuery[query]
	if st == nil || st.users > 0 {
		return nil
	}
	st.users = 1
	c.busy.PushBack(&st.link)
	return st
}

// add takes in a new statement, as if from take.
func (c *cache) add(query string, raw driver.Stmt) *prepared {
	st := &prepared{Stmt: raw, query: query, users: 1}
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

// forget has query prepared anew the next time.
func (c *cache) forget(query string) {
	if st := c.byQuery[query]; st != nil {
		delete(c.byQuery, query)
		st.failed = true
		if st.users == 0 {
			c.spent.PushBack(&st.link)
		}
	}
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
		c.judge(Doubtful)
	}
	return err
}
