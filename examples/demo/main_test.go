package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

func TestOnSQLite(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out, options{layout: "files", tenants: 6, limit: 2}))
	assert.Contains(t, out.String(), "queries     252 in")
	assert.Contains(t, out.String(), "peak open   2 of 2")
}

func TestOnPostgreSQL(t *testing.T) {
	pg := testdb.Own(t, testdb.StartPostgres)
	// Over TCP, so that the tenants' passwords are asked for.
	_, err := pg.Admin.Exec("ALTER ROLE postgres PASSWORD 'demo'")
	require.NoError(t, err)
	var out strings.Builder
	for _, layout := range []string{"", "schemas"} {
		server := fmt.Sprintf("postgres://postgres:demo@%s/postgres", pg.Addr())
		require.NoError(t, run(t.Context(), &out, options{server: server, layout: layout, tenants: 4, limit: 2}))
	}
	assert.Regexp(t, `(?s)^4 tenants on PostgreSQL databases.*switches +0\n.*4 tenants on PostgreSQL schemas.*switches +[1-9]`, out.String())

	var left int
	require.NoError(t, pg.Admin.QueryRow("SELECT count(*) FROM pg_roles WHERE rolname LIKE 'demo%'").Scan(&left))
	assert.Zero(t, left)
}

func TestEveryLayoutOnAServerOfItsOwn(t *testing.T) {
	testdb.SkipIfShort(t)
	_, err := testdb.Find("initdb")
	testdb.Require(t, err)
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out, options{tenants: 3, limit: 2}))
	assert.Equal(t, 3, strings.Count(out.String(), "Every tenant has its own"))
}

func TestServe(t *testing.T) {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	printed, out := io.Pipe()
	done := make(chan error, 1)
	go func() {
		done <- run(ctx, out, options{serve: true, tenants: 1, limit: 8})
		_ = out.Close()
	}()
	lines := bufio.NewScanner(printed)
	require.True(t, lines.Scan())
	url := regexp.MustCompile(`http://127.0.0.1:\d+`).FindString(lines.Text())
	require.True(t, lines.Scan())
	assert.Contains(t, lines.Text(), "longest wait")

	response, err := http.Get(url)
	require.NoError(t, err)
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	assert.Regexp(t, `(?s)id="holders".*noisy.*serve.go.*id="waiters".*noisy.*id="failing"`, string(page))
	interrupt()
	_, _ = io.Copy(io.Discard, printed)
	require.NoError(t, <-done)
}

func TestBadFlags(t *testing.T) {
	for cause, o := range map[string]options{
		"-tenants is 0":               {limit: 1},
		"MaxConnections is 0":         {tenants: 1},
		"malformed connection string": {tenants: 1, limit: 1, server: "nonsense"},
		`-layout is "heaps"`:          {tenants: 1, limit: 1, layout: "heaps"},
		"cannot go with -postgres":    {tenants: 1, limit: 1, layout: "files", server: "host=a"},
	} {
		require.ErrorContains(t, run(t.Context(), nil, o), cause)
	}
}
