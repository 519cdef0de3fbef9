package tasks

import (
	"context"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/poolhttp"
)

func printHolders(logger *log.Logger, pool *connectionpool.ConnectionPool) {
	for _, h := range pool.Holders() {
		logger.Println(h.Database, h.Held, h.RequestID, h.CallSite, h.Running)
	}
}

func TestFindingALeak(t *testing.T) {
	tenant := newDatabase(t)
	pool := tenant.ConnectionPool
	admin := http.NewServeMux()
	admin.Handle("/debug/pool", poolhttp.Handler(pool))

	ctx := context.WithValue(t.Context(), connectionpool.ContextRequestID, "r-17")
	leaked, err := pool.Begin(ctx, tenant.Auth, tenant.Database, nil)
	require.NoError(t, err)
	var printed strings.Builder
	printHolders(log.New(&printed, "", 0), pool)
	assert.Regexp(t, tenant.Database+` .* r-17 .*TestFindingALeak.*incident_test.go:\d+`, printed.String())
	page := httptest.NewRecorder()
	admin.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/debug/pool", nil))
	assert.Contains(t, page.Body.String(), "TestFindingALeak")
	require.NoError(t, leaked.Rollback())
}
