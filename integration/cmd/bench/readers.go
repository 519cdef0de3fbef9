package main

import (
	"context"
	"database/sql"
	"runtime"
	"time"

	"github.com/connectionpool/connectionpool/integration/internal/heap"
)

// The requests in this file keep their rows open while they do something else.

const (
	tenRowsQuery = "SELECT id FROM items WHERE id <= 10"
	timePerRow   = 2 * time.Millisecond
)

// A cursor is the rows of database/sql, or of pgx.
type cursor interface {
	Next() bool
	Scan(dest ...any) error
	Err() error
}

// read goes through rows as r does. lookUp makes a point query for the same tenant.
func (r request) read(rows cursor, lookUp func(id int) error) error {
	for rows.Next() {
		var id int
		if err := rows.Scan(&id); err != nil {
			return err
		}
		if r == slowReader {
			time.Sleep(timePerRow)
		} else if err := lookUp(id); err != nil {
			return err
		}
	}
	return rows.Err()
}

// readFrom runs r through a function that queries as a sql.DB does.
func (r request) readFrom(query func(string, ...any) (*sql.Rows, error)) error {
	rows, err := query(tenRowsQuery)
	if err != nil {
		return err
	}
	defer rows.Close()
	return r.read(rows, func(id int) error {
		inner, err := query(pointQuery, id)
		if err != nil {
			return err
		}
		return inner.Close()
	})
}

// forgottenGrowth forgets n results, and measures the heap after a tenth of them and after all.
func (s *servers) forgottenGrowth(n int) (tenth, all int64, err error) {
	pg, err := s.postgres(1)
	if err != nil {
		return 0, 0, err
	}
	pool, err := newPostgresPool(pg.ConnString(), 64)
	if err != nil {
		return 0, 0, err
	}
	defer pool.Close()
	settled := func() int64 {
		runtime.GC() // which finds the rows, and then heap.Live's frees what they kept
		time.Sleep(time.Second)
		return heap.Live()
	}
	forget := func(count int) {
		for i := 0; i < count && err == nil; i++ {
			_, err = pool.Query(context.Background(), login, tenants[0].Database, tenRowsQuery)
		}
	}
	forget(n / 100) // so that the connections are there
	before := settled()
	forget(n / 10)
	tenth = settled() - before
	forget(n - n/10)
	return tenth, settled() - before, err
}
