package connectionpool_test

import (
	"database/sql"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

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
	for size, c := range map[int]struct{ prepares, kept int }{0: {3, 3}, 2: {4, 2}, -1: {6, 0}} {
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
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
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
	poolScript(t, fullDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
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
	poolScript(t, minimalDriver, cp.Config{MaxConnections: 1}, func(t *testing.T, p *poolRig) {
		require.NoError(t, p.exec(bg, "a", "copy t from stdin"))
		assert.Zero(t, p.statements())
	})
}
