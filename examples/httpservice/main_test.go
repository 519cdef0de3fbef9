package main

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/golang/mock/gomock"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/mocks"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestServesEachTenantAndShutsDown(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	ctx, interrupt := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- run(ctx, listener, t.TempDir()) }()

	call := func(method, tenant, body string) string {
		request, err := http.NewRequest(method, "http://"+listener.Addr().String()+"/"+tenant+"/notes", strings.NewReader(body))
		require.NoError(t, err)
		response, err := http.DefaultClient.Do(request)
		require.NoError(t, err)
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		require.NoError(t, err)
		return strings.TrimSpace(response.Status + " " + string(text))
	}
	for tenant := range tenants {
		assert.Equal(t, "201 Created", call("POST", tenant, "for "+tenant))
	}
	for tenant := range tenants {
		assert.Equal(t, `200 OK ["for `+tenant+`"]`, call("GET", tenant, ""))
	}
	assert.Equal(t, "404 Not Found no such tenant", call("GET", "nobody", ""))

	interrupt()
	require.NoError(t, <-done)
}

func TestBusyPoolAsksForARetry(t *testing.T) {
	db := mocks.NewMockQuerier(gomock.NewController(t))
	db.EXPECT().Exec(gomock.Any(), connectionpool.Auth{}, "acme", gomock.Any(), "hello").Return(nil, connectionpool.ErrAcquireTimeout)
	response := httptest.NewRecorder()
	newService(db).ServeHTTP(response, httptest.NewRequest(http.MethodPost, "/acme/notes", strings.NewReader("hello")))
	assert.Equal(t, http.StatusServiceUnavailable, response.Code)
}
