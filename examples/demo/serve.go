package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/poolhttp"
)

// cast is the tenants of an incident.
var cast = []string{"noisy", "quiet", "reports"}

// serve shows the pool's page until ctx ends.
func serve(ctx context.Context, out io.Writer, site *site, pool *connectionpool.ConnectionPool) error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	server := &http.Server{Handler: poolhttp.Handler(pool), ReadHeaderTimeout: 5 * time.Second}
	defer server.Close()
	go func() { _ = server.Serve(listener) }()

	noisy, quiet, reports := site.tenants[0], site.tenants[1], site.tenants[2]
	pool.SetShares(func(_ context.Context, d connectionpool.Details) connectionpool.Share {
		if d == reports {
			return connectionpool.Share{Group: "jobs", Max: 2}
		}
		return connectionpool.Share{}
	})
	ctx, stop := context.WithCancel(ctx)
	in := &incident{pool: pool, longest: make(map[connectionpool.Details]time.Duration)}
	defer in.callers.Wait()
	defer stop()
	in.start(ctx, noisy, 20, 3*time.Second, 0)
	in.start(ctx, reports, 5, time.Second, 0)
	in.start(ctx, quiet, 1, time.Millisecond, 100*time.Millisecond)
	in.start(ctx, connectionpool.Details{Auth: quiet.Auth, Database: "no such tenant"}, 1, 0, time.Second)

	_, err = fmt.Fprintf(out, "The page is at http://%s. Interrupt to stop.\n", listener.Addr())
	for err == nil && pause(ctx, 2*time.Second) {
		in.mu.Lock()
		_, err = fmt.Fprintf(out, "longest wait: noisy %v, quiet %v\n", in.longest[noisy], in.longest[quiet])
		clear(in.longest)
		in.mu.Unlock()
	}
	return err
}

type incident struct {
	pool    *connectionpool.ConnectionPool
	callers sync.WaitGroup

	mu      sync.Mutex
	longest map[connectionpool.Details]time.Duration
}

// start has callers of t hold a connection for up to hold, again and again.
func (in *incident) start(ctx context.Context, t connectionpool.Details, callers int, hold, rest time.Duration) {
	for range callers {
		in.callers.Go(func() {
			for pause(ctx, rest) {
				in.request(context.WithValue(ctx, connectionpool.ContextRequestID, fmt.Sprintf("%06x", rand.N(1<<24))), t, rand.N(hold+1))
			}
		})
	}
}

func (in *incident) request(ctx context.Context, t connectionpool.Details, hold time.Duration) {
	began := time.Now()
	conn, err := in.pool.Acquire(ctx, t.Auth, t.Database)
	if err != nil {
		return // the page shows why
	}
	defer conn.Close()
	in.mu.Lock()
	in.longest[t] = max(in.longest[t], time.Since(began).Round(time.Millisecond))
	in.mu.Unlock()
	pause(ctx, hold)
}

// pause reports whether to go on.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
