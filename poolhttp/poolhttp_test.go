package poolhttp_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
	"github.com/connectionpool/connectionpool/poolhttp"
)

var auth = cp.Auth{User: "u", Password: "hunter2"}

func open(t *testing.T, limit int) (*cp.ConnectionPool, *fake.Server, http.Handler) {
	server := new(fake.Server)
	pool := dialertest.Open(t, cp.Details{}, limit, fakedialer.New(server, fakedialer.Full)).ConnectionPool
	return pool, server, poolhttp.Handler(pool)
}

func request(h http.Handler, method, target, accept string) *httptest.ResponseRecorder {
	r, w := httptest.NewRequest(method, target, nil), httptest.NewRecorder()
	r.Header.Set("Accept", accept)
	h.ServeHTTP(w, r)
	return w
}

func get(h http.Handler, target string) string {
	return request(h, http.MethodGet, target, "").Body.String()
}

func TestAnIncident(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, server, h := open(t, 4)
		server.On(fake.Op{Name: "dial", Key: "down"}, fake.Fail(errors.New("no such login as u:hunter2")))
		server.On(fake.Op{Name: "exec"}, fake.Take(time.Minute))
		pool.SetShares(func(_ context.Context, d cp.Details) cp.Share {
			return map[string]cp.Share{"noisy": {Group: "free tier", Max: 1}, "quiet": {Weight: 3}}[d.Database]
		})
		inside.Of(pool).Fleet().Store(&inside.Fleet{Name: "billing", Budget: 40, Share: 4, Demand: 5, Members: 2})
		require.NoError(t, pool.Ping(t.Context(), auth, "quiet"))
		require.Error(t, pool.Ping(t.Context(), auth, "down"))
		for range 3 {
			go func() {
				_, _ = pool.Exec(context.WithValue(t.Context(), cp.ContextRequestID, 7), auth, "noisy", "secret statement", "secret argument")
			}()
			time.Sleep(time.Second)
		}

		callSite := regexp.MustCompile(`poolhttp_test.TestAnIncident[^"<]*poolhttp_test.go:\d+\)`)
		page, data := get(h, "/any/path"), get(h, "/?format=json")
		assert.JSONEq(t, `{
			"cap": 4, "reserve": 0, "free": 2, "pending": 2, "in_use": 1, "idle": 1, "dialing": 0, "checking": 0, "closing": 0,
			"fleet": {"name": "billing", "budget": 40, "share": 4, "demand": 5, "members": 2},
			"tenants": {"more": 0, "rows": [
				{"user": "u", "database": "noisy", "group": "free tier", "in_use": 1, "idle": 0, "dialing": 0, "checking": 0, "closing": 0},
				{"user": "u", "database": "quiet", "in_use": 0, "idle": 1, "dialing": 0, "checking": 0, "closing": 0}]},
			"other_tenants": {"in_use": 0, "idle": 0, "dialing": 0, "checking": 0, "closing": 0},
			"holders": {"more": 0, "rows": [{"user": "u", "database": "noisy", "group": "free tier", "held": 3, "request_id": "7", "call_site": "here"}]},
			"waiters": {"more": 0, "rows": [{"user": "u", "database": "noisy", "group": "free tier", "pending": 2, "longest_wait": 2, "open": 1, "reason": "share_max"}]},
			"shares": {"more": 0, "rows": [
				{"user": "", "database": "", "group": "free tier", "tenants": 1, "weight": 1, "max": 1, "open": 1, "pending": 2},
				{"user": "u", "database": "quiet", "tenants": 1, "weight": 3, "open": 1, "pending": 0}]},
			"failing": {"more": 0, "rows": [{"user": "u", "database": "down", "error": "no such login as u:[redacted]", "retry_in": 0}]}
		}`, callSite.ReplaceAllString(data, "here"))
		assert.Equal(t, data, request(h, http.MethodGet, "/", "application/json").Body.String())

		assert.Regexp(t, callSite, page)
		for _, text := range []string{"1 of 4 in use", "2 waiting", "a share of 4 from a budget of 40", "no such login", "Share.Max, which is 1", "</html>"} {
			assert.Contains(t, page, text)
		}
		assert.NotRegexp(t, "hunter2|secret", page+data)
		assert.NotContains(t, get(h, "/?paused"), `http-equiv="refresh"`)
	})
}

func TestThePageStaysSmall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, _, h := open(t, 100)
		for i := range 10_000 {
			go func() {
				conn, err := pool.Acquire(t.Context(), auth, fmt.Sprint(i, strings.Repeat("é", 1000)))
				if err == nil {
					t.Cleanup(func() { _ = conn.Close() })
				}
			}()
		}
		time.Sleep(time.Second)
		page := get(h, "/")
		assert.Contains(t, page, "and 9890 more")
		assert.Contains(t, page, "90 others")
		assert.Less(t, len(page), 20<<10)
		assert.Less(t, len(get(h, "/?format=json")), 20<<10)
	})
}

func TestBadRequests(t *testing.T) {
	pool, _, h := open(t, 1)
	assert.Equal(t, http.StatusMethodNotAllowed, request(h, http.MethodPost, "/", "").Code)
	assert.Contains(t, get(h, "/?format=xml"), "must be html or json")
	assert.Contains(t, get(poolhttp.Handler(nil), "/"), "the pool is nil")
	require.NoError(t, pool.Close())
	assert.Contains(t, get(h, "/"), "No connection is in use")
}

func TestTargetsAndPausesAreShown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, _, h := open(t, 2)
		conn, err := pool.Acquire(cp.WithTarget(t.Context(), "standby-1"), auth, "reading")
		require.NoError(t, err)
		defer conn.Close()
		_, err = pool.Pause(t.Context(), "moving")
		require.NoError(t, err)
		go func() { _ = pool.Ping(t.Context(), auth, "moving") }()
		synctest.Wait()
		assert.Regexp(t, `(?s)"target": ?"standby-1".*"paused": ?true`, get(h, "/?format=json"))
		assert.Regexp(t, `(?s)standby-1.*moving.*paused`, get(h, "/"))
	})
}
