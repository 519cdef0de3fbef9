package connectionpool_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/golang/mock/gomock"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
	"github.com/connectionpool/connectionpool/mocks"
)

var _ cp.Querier = (*cp.ConnectionPool)(nil)

func unwrap(t *testing.T, conn *sql.Conn) (raw driver.Conn) {
	t.Helper()
	require.NoError(t, conn.Raw(func(c any) error {
		raw = c.(interface{ Unwrap() driver.Conn }).Unwrap()
		return nil
	}))
	return raw
}

func TestNewRefusesBadInput(t *testing.T) {
	for _, none := range []cp.Dialer{nil, cp.DialerFunc(nil), (*mocks.MockDialer)(nil)} {
		_, err := cp.New(none, cp.Config{MaxConnections: 1})
		require.ErrorContains(t, err, "dialer is nil")
	}
	_, err := cp.New(mocks.NewMockDialer(gomock.NewController(t)), cp.Config{MaxConnections: -3})
	require.ErrorContains(t, err, "MaxConnections is -3")
}

func TestThePasswordIsPartOfTheKey(t *testing.T) {
	right, wrong := cp.Details{Auth: alice, Database: "a"}, cp.Details{Auth: cp.Auth{User: "alice", Password: "nope"}, Database: "a"}
	conn, err := fakedialer.New(new(fake.Server), fullDriver).Dial(bg, right)
	require.NoError(t, err)
	dialer := mocks.NewMockDialer(gomock.NewController(t))
	dialer.EXPECT().Dial(gomock.Any(), right).Return(conn, nil)
	// Some drivers return a connection beside the error.
	dialer.EXPECT().Dial(gomock.Any(), wrong).Return(fake.Full{}, errBoom)

	pool, err := cp.New(dialer, cp.Config{MaxConnections: 2})
	require.NoError(t, err)
	defer pool.Close()
	require.NoError(t, pool.Ping(bg, right.Auth, "a"))
	require.ErrorIs(t, pool.Ping(bg, wrong.Auth, "a"), errBoom)
	require.NoError(t, pool.Ping(bg, right.Auth, "a"))
	assert.Equal(t, "connectionpool: cap 2, 0 in use, 1 idle, 0 waiting", pool.String())
}

func TestRowsKeepTheirConnectionUntilTheyEnd(t *testing.T) {
	for name, end := range map[string]func(*sql.Rows){
		"Close":       func(rows *sql.Rows) { _ = rows.Close() },
		"the context": func(*sql.Rows) { pass(time.Second) },
		"the last row": func(rows *sql.Rows) {
			for range fake.RowCount + 1 {
				rows.Next()
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			poolScript(t, minimalDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
				rows, err := p.Query(within(t, time.Second), alice, "a", "q")
				require.NoError(t, err)
				defer rows.Close()
				assert.Equal(t, 1, p.Stats().InUse)
				end(rows)
				assert.Zero(t, p.Stats().InUse)
				assert.Equal(t, 1, p.nextID("a"))
			})
		})
	}
}

func TestAcquireKeepsOneSession(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		conn, err := p.Acquire(within(t, ms), alice, "a")
		require.NoError(t, err)
		pass(time.Second) // the context bounded only the wait
		assert.Equal(t, 2, p.nextID("a"))
		assert.Equal(t, 1, connID(t, conn.QueryRowContext(bg, "q")))
		require.NoError(t, conn.Close())
		require.ErrorIs(t, conn.PingContext(bg), sql.ErrConnDone)
		assert.Equal(t, 2, p.Stats().Idle)
	})
}

func TestRawCanCondemnTheConnection(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		conn, err := p.Acquire(bg, alice, "a")
		require.NoError(t, err)
		require.Error(t, conn.Raw(func(any) error { return driver.ErrBadConn }))
		assert.Equal(t, 2, p.nextID("a"))
	})
}

type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

func TestScopedCallsAlwaysGiveTheConnectionBack(t *testing.T) {
	leaveRows := func(q querier) error {
		_, err := q.QueryContext(bg, "q") // that is the case under test
		return err
	}
	for name, c := range map[string]struct {
		fn                 func(querier) error
		discardOnError     bool
		commits, rollbacks int
		txKept, connKept   bool
	}{
		"nil":            {fn: func(querier) error { return nil }, commits: 1, txKept: true, connKept: true},
		"error":          {fn: func(querier) error { return errBoom }, rollbacks: 1, txKept: true, connKept: true},
		"DiscardOnError": {fn: func(querier) error { return errBoom }, discardOnError: true, rollbacks: 1},
		"open rows":      {fn: leaveRows, commits: 1, txKept: true},
		"panic":          {fn: func(q querier) error { panic(leaveRows(q)) }},
		"Goexit":         {fn: func(querier) error { runtime.Goexit(); return nil }},
	} {
		t.Run(name, func(t *testing.T) {
			poolScript(t, fullDriver, cp.Config{MaxConnections: 1, DiscardOnError: c.discardOnError}, func(t *testing.T, p *poolRig) {
				kept := func(call func() error) bool {
					before := p.nextID("a")
					err := startErr(func() error {
						defer func() { assert.Equal(t, name == "panic", recover() != nil) }()
						return call()
					}).wait()
					assert.Equal(t, c.rollbacks > 0, err != nil)
					return p.nextID("a") == before
				}
				assert.Equal(t, c.txKept, kept(func() error {
					return p.WithTx(bg, alice, "a", nil, func(tx *sql.Tx) error { return c.fn(tx) })
				}))
				assert.Equal(t, c.commits, p.server.Count(op{Name: "commit"}))
				assert.Equal(t, c.rollbacks, p.server.Count(op{Name: "rollback"}))
				assert.Equal(t, c.connKept, kept(func() error {
					return p.WithConnection(bg, alice, "a", func(conn *sql.Conn) error { return c.fn(conn) })
				}))
			})
		})
	}
}

func TestWithTxDoesNotCommitAfterItsContext(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		err := p.WithTx(within(t, ms), alice, "a", nil, func(*sql.Tx) error {
			time.Sleep(ms)
			pass(0)
			return nil
		})
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Zero(t, p.server.Count(op{Name: "commit"}))
	})
}

func TestEscapedTxAndConnAreDead(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		var tx *sql.Tx
		var conn *sql.Conn
		require.NoError(t, p.WithTx(bg, alice, "a", nil, func(x *sql.Tx) error { tx = x; return nil }))
		require.NoError(t, p.WithConnection(bg, alice, "a", func(c *sql.Conn) error { conn = c; return nil }))
		require.ErrorIs(t, tx.QueryRow("q").Scan(), sql.ErrTxDone)
		require.ErrorIs(t, conn.QueryRowContext(bg, "q").Scan(), sql.ErrConnDone)
		assert.Zero(t, p.server.Count(op{Name: "query"}))
	})
}

type validated struct {
	*fake.Minimal
	valid bool
}

func (v validated) IsValid() bool { return v.valid }

func TestConnectionAfterAStatementError(t *testing.T) {
	validator := func(valid bool) driverKind {
		return func(c *fake.Conn) driver.Conn { return validated{fake.NewMinimal(c), valid} }
	}
	for name, c := range map[string]struct {
		kind           driverKind
		ping           error
		discardOnError bool
		nextID         int
	}{
		"valid":           {kind: validator(true), nextID: 1},
		"not valid":       {kind: validator(false), nextID: 2},
		"answers a ping":  {kind: fullDriver, nextID: 1},
		"fails a ping":    {kind: fullDriver, ping: errBoom, nextID: 2},
		"nothing to show": {kind: minimalDriver, nextID: 2},
		"DiscardOnError":  {kind: fullDriver, discardOnError: true, nextID: 2},
	} {
		t.Run(name, func(t *testing.T) {
			poolScript(t, c.kind, cp.Config{MaxConnections: 4, DiscardOnError: c.discardOnError}, func(t *testing.T, p *poolRig) {
				p.server.On(op{Name: "exec"}, fake.Fail(errBoom))
				p.server.On(op{Name: "ping"}, fake.Fail(c.ping))
				assert.Same(t, errBoom, p.exec(bg, "a", "q"))
				assert.Equal(t, c.nextID, p.nextID("a"))
				assert.Equal(t, 1, p.server.Peak())
			})
		})
	}
}

func TestRetriesAreThreeAndOnlyOutsideASession(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
		db := p.DB(alice, "a")
		defer db.Close()
		for query, c := range map[string]struct {
			attempts int
			call     func(string) error
		}{
			"Exec":  {3, func(q string) error { return p.exec(bg, "a", q) }},
			"Query": {3, func(q string) error { return p.QueryRow(bg, alice, "a", q).Scan() }},
			"DB":    {3, func(q string) error { return db.QueryRow(q).Scan() }},
			"Tx": {1, func(q string) error {
				return p.WithTx(bg, alice, "a", nil, func(tx *sql.Tx) error { return tx.QueryRow(q).Scan() })
			}},
			"Conn": {1, func(q string) error {
				return p.WithConnection(bg, alice, "a", func(c *sql.Conn) error { return c.QueryRowContext(bg, q).Scan() })
			}},
		} {
			p.server.On(op{Query: query}, fake.Fail(driver.ErrBadConn))
			require.ErrorIs(t, c.call(query), driver.ErrBadConn)
			assert.Equal(t, c.attempts, p.server.Count(op{Query: query}), query)
		}
	})
}

func TestManyDeadIdleConnectionsFailNoCall(t *testing.T) {
	for name, kind := range map[string]driverKind{"full": fullDriver, "minimal": minimalDriver} {
		t.Run(name, func(t *testing.T) {
			poolScript(t, kind, cp.Config{MaxConnections: 20}, func(t *testing.T, p *poolRig) {
				p.warm("a", 20)
				p.server.Play(func(_ context.Context, o op) error {
					if o.Conn <= 20 && o.Name != "close" {
						return driver.ErrBadConn
					}
					return nil
				})
				assert.Equal(t, 21, p.nextID("a"))
			})
		})
	}
}

func TestMaxHoldTimeCancelsTheStatement(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1, MaxHoldTime: time.Second}, func(t *testing.T, p *poolRig) {
		p.server.On(op{Query: "slow"}, fake.Take(time.Hour))
		require.ErrorIs(t, p.exec(bg, "a", "slow"), cp.ErrHoldTimeout)

		tx, err := p.Begin(bg, alice, "a", nil)
		require.NoError(t, err)
		assert.Equal(t, 3, p.nextID("a"))
		require.ErrorIs(t, tx.Commit(), cp.ErrHoldTimeout)
	})
}

func TestDBHoldsNothingBetweenCalls(t *testing.T) {
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		db := p.DB(alice, "a")
		db.SetMaxIdleConns(10)
		db.SetMaxOpenConns(2)
		db.SetConnMaxLifetime(ms) // so that database/sql opens handles from its own goroutine
		p.server.On(op{Name: "query"}, fake.Take(2*ms))
		var callers sync.WaitGroup
		for range 20 {
			callers.Go(func() { assert.NoError(t, db.QueryRow("q").Scan(new(string), new(int), new(any))) })
		}
		callers.Wait()
		pass(0)
		assert.Zero(t, p.Stats().InUse)
		require.NoError(t, db.Close())
		assert.Equal(t, 1, p.nextID("a"), "closing the view leaves the pool alone")
	})
}

func (p *poolRig) prepares() int { return p.server.Count(op{Name: "prepare"}) }

// statements returns how many are prepared on the connection of "a".
func (p *poolRig) statements() (n int) {
	require.NoError(p.t, p.WithConnection(bg, alice, "a", func(conn *sql.Conn) error {
		n = unwrap(p.t, conn).(interface{ Statements() int }).Statements()
		return nil
	}))
	return n
}

func TestStatementCacheKeepsTheRecentlyUsed(t *testing.T) {
	for size, c := range map[int]struct{ prepares, kept int }{64: {3, 3}, 2: {4, 2}, 0: {6, 0}, -1: {6, 0}} {
		poolScript(t, minimalDriver, cp.Config{MaxConnections: 1, StatementCacheSize: size}, func(t *testing.T, p *poolRig) {
			for _, query := range []string{"x", "y", "x", "z", "x", "y"} {
				require.NoError(t, p.exec(bg, "a", query))
			}
			assert.Equal(t, c.prepares, p.prepares())
			assert.Equal(t, c.kept, p.statements())
		})
	}
}

func TestFaultTenThousandStatements(t *testing.T) {
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 1, StatementCacheSize: 64}, func(t *testing.T, p *poolRig) {
		db := p.DB(alice, "a")
		defer db.Close()
		for i := range 10_000 {
			_, err := db.Prepare(fmt.Sprint("q", i)) // as an ORM that keeps them all does
			require.NoError(t, err)
		}
		assert.Equal(t, 64, p.statements())
	})
}

func TestStatementSurvivesEviction(t *testing.T) {
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		db := p.DB(alice, "a")
		defer db.Close()
		stmt, err := db.Prepare("kept")
		require.NoError(t, err)
		defer stmt.Close()
		assert.Equal(t, []int{1, 2, 3, 3}, []int{
			connID(t, stmt.QueryRow()), p.nextID("b"), connID(t, stmt.QueryRow()), connID(t, stmt.QueryRow()),
		})
		assert.Equal(t, 2, p.server.Count(op{Name: "prepare", Query: "kept"}))
	})
}

// The fake server reports a statement that is closed while it has rows.
func TestStatementWithOpenRowsIsNeitherClosedNorShared(t *testing.T) {
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 1, StatementCacheSize: 1}, func(t *testing.T, p *poolRig) {
		require.NoError(t, p.WithTx(bg, alice, "a", nil, func(tx *sql.Tx) error {
			stmt, err := tx.Prepare("outer")
			require.NoError(t, err)
			rows, err := stmt.Query()
			require.NoError(t, err)
			defer rows.Close()
			require.NoError(t, stmt.Close()) // early on purpose
			for _, query := range []string{"outer", "x", "y", "z"} {
				connID(t, tx.QueryRow(query))
			}
			assert.True(t, rows.Next())
			return rows.Err()
		}))
		assert.Equal(t, 2, p.server.Count(op{Name: "prepare", Query: "outer"}))
		assert.Equal(t, 1, p.statements())
	})
}

func TestFailedStatementIsPreparedAnew(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1, StatementCacheSize: 64}, func(t *testing.T, p *poolRig) {
		require.NoError(t, p.WithConnection(bg, alice, "a", func(conn *sql.Conn) error {
			stmt, err := conn.PrepareContext(bg, "q")
			require.NoError(t, err)
			defer stmt.Close()
			p.server.On(op{Name: "exec"}, fake.Fail(errBoom))
			_, err = stmt.Exec()
			require.ErrorIs(t, err, errBoom)
			p.server.Play(nil)
			_, err = stmt.Exec()
			return err
		}))
		assert.Equal(t, 2, p.prepares())
		assert.Equal(t, 1, p.statements())
	})
}

func TestBulkLoadIsNotCached(t *testing.T) {
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 1, StatementCacheSize: 64}, func(t *testing.T, p *poolRig) {
		require.NoError(t, p.exec(bg, "a", "copy t from stdin"))
		assert.Zero(t, p.statements())
	})
}

func TestPrepareSeesThePresentSchemaAndNotTheCache(t *testing.T) {
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		require.NoError(t, p.exec(bg, "a", "q"))
		db := p.DB(alice, "a")
		defer db.Close()
		stmt, err := db.Prepare("q")
		require.NoError(t, err)
		defer stmt.Close()
		assert.Equal(t, 2, p.prepares())
	})
}
