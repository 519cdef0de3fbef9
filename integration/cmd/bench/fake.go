package main

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"sync"
	"time"

	"github.com/jackc/puddle/v2"

	"github.com/connectionpool/connectionpool"
)

// A fakeServer only makes its callers wait. With no waits it is the no-op driver.
type fakeServer struct {
	dialTime, queryTime time.Duration

	mu                sync.Mutex
	dials, open, peak int
}

func (s *fakeServer) Connect(context.Context) (driver.Conn, error) { return s.dial(), nil }
func (s *fakeServer) Driver() driver.Driver                        { return nil }

func (s *fakeServer) Dial(context.Context, connectionpool.Details) (driver.Conn, error) {
	return s.dial(), nil
}

func (s *fakeServer) dial() *fakeConn {
	s.mu.Lock()
	s.dials++
	s.open++
	s.peak = max(s.peak, s.open)
	s.mu.Unlock()
	time.Sleep(s.dialTime)
	return &fakeConn{s}
}

func (s *fakeServer) start() func() (int, int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dials = 0
	return func() (int, int, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.dials, s.peak, nil
	}
}

type fakeConn struct{ server *fakeServer }

func (c *fakeConn) Prepare(string) (driver.Stmt, error) { return fakeStmt{}, nil }
func (c *fakeConn) Begin() (driver.Tx, error)           { return nil, errors.ErrUnsupported }

func (c *fakeConn) ExecContext(context.Context, string, []driver.NamedValue) (driver.Result, error) {
	time.Sleep(c.server.queryTime)
	return driver.RowsAffected(1), nil
}

func (c *fakeConn) Close() error {
	c.server.mu.Lock()
	defer c.server.mu.Unlock()
	c.server.open--
	return nil
}

type fakeStmt struct{}

func (fakeStmt) Close() error                               { return nil }
func (fakeStmt) NumInput() int                              { return -1 }
func (fakeStmt) Exec([]driver.Value) (driver.Result, error) { return driver.RowsAffected(1), nil }
func (fakeStmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errors.ErrUnsupported }

// A fake is the kind of server that each run gets a new one of.
type fake struct{ dialTime, queryTime time.Duration }

func (f fake) contender(name string, open func(*fakeServer) (*client, error)) contender {
	return contender{name, func(load) (*client, error) {
		server := &fakeServer{dialTime: f.dialTime, queryTime: f.queryTime}
		c, err := open(server)
		if err == nil {
			c.meter = server
		}
		return c, err
	}}
}

func (f fake) pool(limit int) contender {
	return f.contender(thisPool, func(s *fakeServer) (*client, error) { return poolClient(s, limit, "", exec) })
}

func (f fake) sharingPool(limit int) contender {
	return f.contender(sharingPool, func(s *fakeServer) (*client, error) {
		pool, err := s.newSharingPool(limit)
		return clientOf(pool, "", exec), err
	})
}

// newSharingPool returns a pool in which each tenant is in a group of its own.
func (s *fakeServer) newSharingPool(limit int) (*connectionpool.ConnectionPool, error) {
	pool, err := newPool(s, limit)
	if err == nil {
		pool.SetShares(func(_ context.Context, d connectionpool.Details) connectionpool.Share {
			return connectionpool.Share{Group: d.Database, Weight: 2}
		})
	}
	return pool, err
}

func (f fake) sqlDB(limit int) contender {
	return f.contender(sqlDB, func(s *fakeServer) (*client, error) {
		return dbClient([]*sql.DB{sql.OpenDB(s)}, limit, "", exec), nil
	})
}

func (f fake) arrivalOrder(limit int) contender {
	return f.contender(arrivalOrder, func(s *fakeServer) (*client, error) {
		pool := &arrivalPool[*fakeConn]{free: limit, dial: func(int) (*fakeConn, error) { return s.dial(), nil }}
		return &client{close: pool.close, do: func(ctx context.Context, tenant int) error {
			return pool.with(ctx, tenant, func(c *fakeConn) error {
				_, err := c.ExecContext(ctx, "", nil)
				return err
			})
		}}, nil
	})
}

func (s *fakeServer) newManager(limit int) (*connectionpool.ConnectionManager[int, *fakeConn], error) {
	return connectionpool.NewConnectionManager(func(context.Context, int) (*fakeConn, error) { return s.dial(), nil },
		connectionpool.Config{MaxConnections: limit})
}

func (f fake) manager(name string, limit int) contender {
	return f.contender(name, func(s *fakeServer) (*client, error) {
		manager, err := s.newManager(limit)
		return &client{close: func() { _ = manager.Close() }, do: func(ctx context.Context, tenant int) error {
			lease, err := manager.Acquire(ctx, tenant)
			lease.Release()
			return err
		}}, err
	})
}

// puddle has no keys, so it takes every tenant for the same.
func (f fake) puddle(limit int) contender {
	return f.contender(puddlePool, func(s *fakeServer) (*client, error) {
		pool, err := puddle.NewPool(&puddle.Config[*fakeConn]{
			Constructor: func(context.Context) (*fakeConn, error) { return s.dial(), nil },
			Destructor:  func(c *fakeConn) { _ = c.Close() },
			MaxSize:     int32(limit),
		})
		return &client{close: pool.Close, do: func(ctx context.Context, _ int) error {
			resource, err := pool.Acquire(ctx)
			if err == nil {
				resource.Release()
			}
			return err
		}}, err
	})
}
