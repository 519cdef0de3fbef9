package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

func TestOnSQLite(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out, "", 6, 2))
	assert.Contains(t, out.String(), "queries     252 in")
	assert.Contains(t, out.String(), "peak open   2 of 2")
}

func TestOnPostgreSQL(t *testing.T) {
	pg := testdb.Own(t, testdb.StartPostgres)
	// Over TCP, so that the tenants' passwords are asked for.
	_, err := pg.Admin.Exec("ALTER ROLE postgres PASSWORD 'demo'")
	require.NoError(t, err)
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out, fmt.Sprintf("postgres://postgres:demo@%s/postgres", pg.Addr()), 4, 2))
	assert.Contains(t, out.String(), "4 tenants on PostgreSQL")

	var left int
	require.NoError(t, pg.Admin.QueryRow("SELECT count(*) FROM pg_roles WHERE rolname LIKE 'demo%'").Scan(&left))
	assert.Zero(t, left)
}

func TestBadFlags(t *testing.T) {
	require.ErrorContains(t, run(t.Context(), nil, "", 0, 1), "-tenants is 0")
	require.ErrorContains(t, run(t.Context(), nil, "", 1, 0), "MaxConnections is 0")
	require.ErrorContains(t, run(t.Context(), nil, "nonsense", 1, 1), "malformed connection string")
}
