package dialertest

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A Fault makes one statement of a transaction fail, and returns its error.
type Fault func(ctx context.Context, tx *sql.Tx) error

// Failing returns the fault of a statement that fails by itself, in its call or in its rows.
func Failing(query string) Fault {
	return func(ctx context.Context, tx *sql.Tx) error {
		rows, err := tx.QueryContext(ctx, query)
		if err != nil {
			return err
		}
		defer rows.Close()
		for rows.Next() { // only the error matters
		}
		return errors.Join(rows.Err(), rows.Close())
	}
}

// TransactionsAreWhole has each fault end a transaction at each of its statements. Its caller takes no notice, and goes on in
// drawn ways. The transaction must be stored whole or not at all, and its Commit must say which. The table whole has the row 0.
//
// If namesCause is set, the later errors must match the first. spared are faults that the server survives, which must cost nothing.
func TransactionsAreWhole(t *testing.T, p Tenant, namesCause bool, faults, spared map[string]Fault) {
	const statements = 3
	p.Do("CREATE TABLE whole (n int PRIMARY KEY)", "INSERT INTO whole VALUES (0)")
	random, view := rand.New(rand.NewPCG(1, 2)), p.View()
	play := func(name string, fault Fault, ends bool, at int, commits bool) {
		tx, err := view.Begin()
		require.NoError(t, err)
		var first error
		var later []error
		for i := 0; i <= statements; i++ {
			if i == at {
				first = fault(t.Context(), tx)
				require.Error(t, first, name)
			}
			if i < statements {
				if err := insertSomehow(random, tx, i+1); first != nil {
					later = append(later, err)
				}
			}
		}
		if commits {
			later = append(later, tx.Commit())
		} else {
			_ = tx.Rollback() // which fails if the connection is lost
		}
		for _, err := range later {
			assert.Equal(t, ends, err != nil, "%s at %d: %v", name, at, err)
			if ends && namesCause {
				assert.ErrorContains(t, err, first.Error(), name)
			}
		}
		want := map[bool]int{true: statements}[commits && !ends]
		require.Equal(t, fmt.Sprint(want), p.Text("SELECT count(*) FROM whole WHERE n > 0"), "%s at %d", name, at)
		p.Do("DELETE FROM whole WHERE n > 0")
	}
	for at := range statements + 1 {
		for _, commits := range []bool{true, false} {
			for name, fault := range faults {
				play(name, fault, true, at, commits)
			}
			for name, fault := range spared {
				play(name, fault, false, at, commits)
			}
		}
	}
}

func insertSomehow(random *rand.Rand, tx *sql.Tx, n int) error {
	query := fmt.Sprintf("INSERT INTO whole VALUES (%d)", n)
	switch random.IntN(3) {
	case 0:
		_, err := tx.Exec(query)
		return err
	case 1:
		return Failing(query)(context.Background(), tx)
	}
	stmt, err := tx.Prepare(query)
	if err != nil {
		return err
	}
	defer stmt.Close()
	_, err = stmt.Exec()
	return err
}

// ReadOnlyIsRefused checks that each statement fails as a call of its own, since it makes its session read-only, and holds on a Conn.
func ReadOnlyIsRefused(t *testing.T, p Tenant, statements ...string) {
	const write = "DELETE FROM kept"
	p.Do("CREATE TABLE kept (n int)")
	for _, statement := range statements {
		require.ErrorContains(t, p.Try(t.Context(), statement), "makes its session read-only", statement)
		p.Do(write)
		conn := p.Hold()
		Must(t, conn, statement)
		_, err := conn.ExecContext(t.Context(), write)
		require.Error(t, err, statement)
		require.NoError(t, conn.Close())
		p.Do(write)
	}
}
