package integration

import (
	"context"
	"errors"
	"maps"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/poolhttp"
)

// browser starts headless Chromium, which may reach nothing but loopback.
func browser(t *testing.T) context.Context {
	program, err := testdb.Find("chromium")
	testdb.Require(t, err)
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(program),
		chromedp.WSURLReadTimeout(time.Minute), chromedp.Flag("disable-gpu", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return ctx
}

func evaluate[T any](ctx context.Context, t *testing.T, script string) T {
	t.Helper()
	value, err := chromedp.Run(ctx, chromedp.Evaluate[T](script))
	require.NoError(t, err)
	return value
}

func TestThePageInABrowser(t *testing.T) {
	const markup = `<img src="/trap" onerror="document.title='run'"><b>`
	ctx, server := browser(t), new(fake.Server)
	server.On(fake.Op{Name: "dial", Key: "down"}, fake.Fail(errors.New(markup)))
	pool := dialertest.Open(t, cp.Details{}, 8, fakedialer.New(server, fakedialer.Full))
	site := httptest.NewServer(poolhttp.Handler(pool.ConnectionPool))
	defer site.Close()

	for range 4 {
		pool.As(cp.Details{Database: "noisy"}).Hold()
	}
	pool.As(cp.Details{Database: markup}).Hold()
	require.Error(t, pool.Ping(t.Context(), cp.Auth{}, "down"))

	var mu sync.Mutex
	loads := make(map[string]int)
	require.NoError(t, chromedp.Listen(ctx, func(event any) {
		if sent, ok := event.(*network.EventRequestWillBeSent); ok {
			mu.Lock()
			defer mu.Unlock()
			loads[sent.Request.URL]++
		}
	}))
	require.NoError(t, chromedp.Do(ctx, chromedp.EmulateViewport(1000, 800), chromedp.Navigate(site.URL+"/?paused")))
	assert.Contains(t, evaluate[string](ctx, t, "document.title"), "5/8 in use")
	assert.Contains(t, evaluate[string](ctx, t, "holders.innerText"), markup)
	assert.Contains(t, evaluate[string](ctx, t, "failing.innerText"), markup)
	assert.Zero(t, evaluate[int](ctx, t, "document.querySelectorAll('img, b').length"))
	assert.InEpsilonSlice(t, []float64{4, 1, 3},
		evaluate[[]float64](ctx, t, "[...bar.children].map(part => 8 * part.offsetWidth / bar.offsetWidth)"), 0.05, "the bar is to scale")
	require.NoError(t, chromedp.Do(ctx, chromedp.EmulateViewport(600, 800)))
	assert.True(t, evaluate[bool](ctx, t, "document.documentElement.scrollWidth <= innerWidth"), "it fits a narrow window")

	require.NoError(t, chromedp.Do(ctx, chromedp.Navigate(site.URL)))
	pool.As(cp.Details{Database: "quiet"}).Hold()
	await(t, 30*time.Second, "the page refreshes itself", func() bool {
		title, _ := chromedp.Run(ctx, chromedp.Evaluate[string]("document.title")) // it fails during a reload
		return strings.HasPrefix(title, "6/8 in use")
	})
	mu.Lock()
	defer mu.Unlock()
	assert.ElementsMatch(t, []string{site.URL + "/?paused", site.URL + "/"}, slices.Collect(maps.Keys(loads)), "it loads nothing else")
}
