package postgres_test

// A migration costs a connection one error at most, and never a wrong value.

import (
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/postgres"
)

func TestFaultDrawnChangesOfTypeCostOneError(t *testing.T) {
	for _, change := range []struct {
		from, to      string
		before, after any
	}{
		{"bigint", "double precision", 5, 5}, {"int", "bigint", 5, 5_000_000_000}, {"int", "text", 5, "five"}, {"real", "bigint", 5, 5},
	} {
		for _, mode := range []string{"cache_statement", "cache_describe"} {
			pg, other := open(t, 1)
			p := openAt(t, pg.ConnString()+" default_query_exec_mode="+mode, other.Details, 1)
			p.Do("CREATE TABLE t (n " + change.from + ")")
			writes := []func(value any) error{
				func(value any) error {
					_, err := native(p).CopyFrom(t.Context(), pgx.Identifier{"t"}, []string{"n"}, pgx.CopyFromRows([][]any{{value}}))
					return err
				},
				func(value any) error {
					b := new(pgx.Batch)
					b.Queue("INSERT INTO t VALUES ($1)", value)
					return native(p).SendBatch(t.Context(), b).Close()
				},
				func(value any) error { return p.Try(t.Context(), "INSERT INTO t (n) VALUES ($1)", value) },
			}
			for first := range writes {
				other.Do("TRUNCATE t", "ALTER TABLE t ALTER n TYPE "+change.from+" USING 0")
				p.Redial()
				for _, write := range writes {
					require.NoError(t, write(change.before))
				}
				other.Do("TRUNCATE t", "ALTER TABLE t ALTER n TYPE "+change.to)
				failed := 0
				for i := range 6 {
					if writes[(first+i)%len(writes)](change.after) != nil {
						failed++
					}
				}
				assert.LessOrEqual(t, failed, 1, "%v in %s", change, mode)
				assert.Equal(t, fmt.Sprint(change.after), other.Text("SELECT string_agg(DISTINCT n::text, ' ') FROM t"), "%v in %s", change, mode)
			}
		}
	}
}

func TestFaultRestoredEnumCostsOneError(t *testing.T) {
	pg, p := open(t, 1)
	other := openAt(t, pg.ConnString(), p.Details, 1)
	failures := func() (failed int) {
		other.Do("DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s; CREATE TYPE s.mood AS ENUM ('fine'); CREATE TABLE s.t (m s.mood, n int)")
		for i := range 10 {
			if p.Try(t.Context(), fmt.Sprintf("INSERT INTO s.t VALUES ($1, %d)", i), "fine") != nil {
				failed++
			}
		}
		return failed
	}
	assert.Zero(t, failures())
	assert.LessOrEqual(t, failures(), 1)
}

func TestFaultPgxpoolsParametersAreNamed(t *testing.T) {
	_, err := postgres.NewDialer("postgres://localhost/db?pool_max_conns=10")
	require.ErrorContains(t, err, "Config.MaxConnections")
}
