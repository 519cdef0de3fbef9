package dialertest

import (
	"database/sql"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
)

// ReadAtRandom does to rows what a caller might, as random decides, and returns all that it has seen.
// It calls pause at random points, which must not be visible in the result. cancel ends the rows' context, and
// returns once they have been closed for that. It may be nil.
func ReadAtRandom(random *rand.Rand, rows *sql.Rows, pause, cancel func()) (seen []string) {
	see := func(what string, values ...any) { seen = append(seen, fmt.Sprintf("%s %#v", what, values)) }
	onRow := false          // at other times Scan gives what the driver has left in its buffer
	var held []sql.RawBytes // until the next move
	width := func() int {
		names, _ := rows.Columns()
		return len(names)
	}
	move := func(what string, f func() bool) {
		see("held", fmt.Sprintf("%q", held))
		held = nil
		moved := f()
		onRow = moved && what == "Next"
		see(what, moved)
	}
	for left := 1 + random.IntN(40); left > 0; left-- {
		switch action := random.IntN(40); {
		case action < 14:
			move("Next", rows.Next)
		case action < 20 && held == nil && onRow:
			values := make([]any, width())
			see("Scan", text(rows.Scan(pointersTo(values)...)), fmt.Sprintf("%#v", values))
		case action < 24 && held == nil && onRow:
			held = make([]sql.RawBytes, width())
			see("Scan RawBytes", text(rows.Scan(pointersTo(held)...)))
		case action < 27 && held == nil:
			types, err := rows.ColumnTypes()
			see("ColumnTypes", text(err), describe(types))
		case action == 27 || action == 28:
			move("NextResultSet", rows.NextResultSet)
		case action == 29 && cancel != nil && held == nil && random.IntN(4) == 0:
			cancel()
			move("Next", rows.Next)
			left = 0
		default:
			pause()
		}
	}
	move("Close", func() bool {
		see("error", text(rows.Close()), text(rows.Err()))
		return true
	})
	return seen
}

func text(err error) string { return fmt.Sprint(err) }

func pointersTo[T any](values []T) (pointers []any) {
	for i := range values {
		pointers = append(pointers, &values[i])
	}
	return pointers
}

func describe(types []*sql.ColumnType) (description string) {
	for _, t := range types {
		description += fmt.Sprintln(t.Name(), t.DatabaseTypeName(), t.ScanType()) +
			fmt.Sprintln(t.Length()) + fmt.Sprintln(t.Nullable()) + fmt.Sprintln(t.DecimalSize())
	}
	return description
}

// ReadAheadIsInvisible reads the results of queries at random, with and without another caller who waits, and
// checks that both give the same. Some of the queries should fail after a few rows.
func ReadAheadIsInvisible(t *testing.T, d connectionpool.Details, dialer connectionpool.Dialer, queries ...string) {
	const fewRows = 900 // bytes
	for _, limit := range []int{0, fewRows} {
		tenant := OpenWith(t, d, connectionpool.Config{MaxConnections: 1, ReadAhead: limit}, dialer)
		view := tenant.View()
		read := func(seed uint64, pause func()) []string {
			random := rand.New(rand.NewPCG(seed, 0))
			rows, err := view.QueryContext(t.Context(), queries[random.IntN(len(queries))])
			if err != nil {
				return []string{err.Error()}
			}
			return ReadAtRandom(random, rows, pause, nil)
		}
		for seed := range uint64(12 * len(queries)) {
			pauses := 0
			assert.Equal(t, read(seed, func() {}), read(seed, func() {
				pauses++
				if pauses%3 == int(seed%3) {
					WaitForAConnection(t, tenant, limit == 0)
				}
			}), "seed %d", seed)
		}
		if limit == 0 {
			assert.Positive(t, tenant.Stats().ReadAhead)
		}
	}
}

// WaitForAConnection is another caller who wants the pool's only connection. If it need not get that, it soon gives up.
func WaitForAConnection(t *testing.T, tenant Tenant, mustGet bool) {
	patience := 5 * time.Millisecond
	if mustGet {
		patience = 10 * time.Second
	}
	conn, err := tenant.Acquire(Within(t, patience), tenant.Auth, tenant.Database)
	if err == nil || mustGet {
		require.NoError(t, err)
		defer conn.Close()
		Must(t, conn, "SELECT 'what overwrites the buffers of the connection, if the rows still use them', 1, 2, 3")
	}
}
