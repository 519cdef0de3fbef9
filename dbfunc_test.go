package connectionpool_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
)

type tenantKey struct{}

var errNoTenant = errors.New("no tenant")

func forTenant(name string) context.Context { return context.WithValue(bg, tenantKey{}, name) }

func tenantIn(ctx context.Context) (cp.Details, error) {
	name, found := ctx.Value(tenantKey{}).(string)
	if !found {
		return cp.Details{}, errNoTenant
	}
	return cp.Details{Auth: alice, Database: name}, nil
}

// answerer returns the database that answered.
func answerer(t *testing.T, row *sql.Row) (name string) {
	t.Helper()
	require.NoError(t, row.Scan(&name, new(int), new(any)))
	return name
}

func handleScript(t *testing.T, test func(*testing.T, *poolRig, *sql.DB)) {
	for _, kind := range []driverKind{fullDriver, minimalDriver} {
		poolScript(t, kind, cp.Config{MaxConnections: 2}, func(t *testing.T, p *poolRig) {
			db := p.DBFunc(tenantIn)
			defer db.Close()
			test(t, p, db)
		})
	}
}

func TestDBFuncFollowsEachCallsContext(t *testing.T) {
	handleScript(t, func(t *testing.T, p *poolRig, db *sql.DB) {
		stmt, err := db.Prepare("q")
		require.NoError(t, err)
		defer stmt.Close()
		assert.Zero(t, p.Stats().Dials, "preparing needs no tenant")
		for _, name := range []string{"a", "b", "c", "a"} {
			assert.Equal(t, name, answerer(t, db.QueryRowContext(forTenant(name), "q")))
			assert.Equal(t, name, answerer(t, stmt.QueryRowContext(forTenant(name))))
		}

		acquires := p.Stats().Acquires
		require.ErrorIs(t, db.QueryRow("q").Err(), errNoTenant)
		require.ErrorIs(t, stmt.QueryRow().Err(), errNoTenant)
		require.ErrorIs(t, db.Ping(), errNoTenant)
		_, err = db.Begin()
		require.ErrorIs(t, err, errNoTenant)
		assert.Equal(t, acquires, p.Stats().Acquires, "nothing goes to the last tenant")
	})
}

type rowQuerier interface {
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

func TestATxOrAConnBelongsToTheTenantThatMadeIt(t *testing.T) {
	handleScript(t, func(t *testing.T, p *poolRig, db *sql.DB) {
		belongs := func(q rowQuerier, owner string) {
			for _, other := range []context.Context{forTenant("other"), cp.WithTarget(forTenant(owner), "replica")} {
				require.ErrorContains(t, q.QueryRowContext(other, "q").Err(), "another tenant")
			}
			assert.Equal(t, owner, answerer(t, q.QueryRowContext(bg, "q")))
			assert.Equal(t, owner, answerer(t, q.QueryRowContext(forTenant(owner), "q")))
			require.ErrorContains(t, q.QueryRowContext(forTenant("other"), "q").Err(), "another tenant")
		}
		stmt, err := db.Prepare("q")
		require.NoError(t, err)
		defer stmt.Close()
		for _, name := range []string{"a", "b"} {
			tx, err := db.BeginTx(forTenant(name), nil)
			require.NoError(t, err)
			belongs(tx, name)
			assert.Equal(t, name, answerer(t, tx.Stmt(stmt).QueryRow()))
			require.ErrorContains(t, tx.Stmt(stmt).QueryRowContext(forTenant("other")).Err(), "another tenant")
			require.NoError(t, tx.Commit())

			conn, err := db.Conn(forTenant(name))
			require.NoError(t, err)
			belongs(conn, name)
			require.NoError(t, conn.Close())
		}
		assert.Zero(t, p.server.Count(op{Key: "other"}))
	})
}

func TestAConnKeepsTheTargetThatMadeIt(t *testing.T) {
	handleScript(t, func(t *testing.T, p *poolRig, db *sql.DB) {
		conn, err := db.Conn(cp.WithTarget(forTenant("a"), "replica"))
		require.NoError(t, err)
		defer conn.Close()
		require.NoError(t, conn.PingContext(bg))
		assert.Equal(t, "replica", p.Holders()[0].Target)
	})
}

func TestDBFuncWithoutAFunction(t *testing.T) {
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		db := p.DBFunc(nil)
		defer db.Close()
		require.ErrorContains(t, db.Ping(), "function is nil")
	})
}

func TestAConnWithNoTenantRunsNothing(t *testing.T) {
	handleScript(t, func(t *testing.T, _ *poolRig, db *sql.DB) {
		conn, err := db.Conn(bg)
		require.NoError(t, err)
		defer conn.Close()
		require.ErrorIs(t, conn.PingContext(forTenant("a")), errNoTenant)
	})
}

// Under a limit of its own, database/sql replaces a bad connection on a goroutine that has no caller's context.
func TestDBFuncUnderSetMaxOpenConns(t *testing.T) {
	handleScript(t, func(t *testing.T, _ *poolRig, db *sql.DB) {
		db.SetMaxOpenConns(1)
		conn, err := db.Conn(forTenant("a"))
		require.NoError(t, err)
		waiter := start(func() (string, error) { return answerer(t, db.QueryRowContext(forTenant("b"), "q")), nil })
		require.ErrorIs(t, conn.Raw(func(any) error { return driver.ErrBadConn }), driver.ErrBadConn)
		assert.Equal(t, "b", waiter.must(t))
	})
}

func TestAConnThatWaitsUnderTheViewsOwnLimitsIsItsTakers(t *testing.T) {
	handleScript(t, func(t *testing.T, _ *poolRig, db *sql.DB) {
		db.SetMaxOpenConns(1)
		db.SetConnMaxLifetime(time.Second)
		for _, breaks := range []bool{false, true} {
			first, err := db.Conn(forTenant("b"))
			require.NoError(t, err)
			taken := make(chan *sql.Conn)
			go func() {
				conn, _ := db.Conn(forTenant("a"))
				taken <- conn
			}()
			time.Sleep(2 * time.Second)
			if breaks {
				require.Error(t, first.Raw(func(any) error { return driver.ErrBadConn }))
			} else {
				require.NoError(t, first.Close())
			}
			conn := <-taken
			_, err = conn.ExecContext(forTenant("b"), "q")
			if breaks { // database/sql then opens its next connection for nobody
				require.ErrorContains(t, err, "SetMaxOpenConns")
			} else {
				require.ErrorContains(t, err, "another tenant")
				assert.Equal(t, "a", answerer(t, conn.QueryRowContext(bg, "q")))
			}
			require.NoError(t, conn.Close())
		}
	})
}
