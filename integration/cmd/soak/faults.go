package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/Shopify/toxiproxy/v2"
	"github.com/rs/zerolog"

	"github.com/connectionpool/connectionpool"
)

// A fault is over when its function returns. Callers cancel all the time.
type fault struct {
	name    string
	inflict func(context.Context, *soak) error
}

var faults = []fault{
	{"sessions are killed", func(_ context.Context, s *soak) error { return s.site.killSessions() }},
	{"the link stalls", func(ctx context.Context, s *soak) error {
		return s.link.poison(ctx, "latency", `{"latency": 60000}`, 3*time.Second)
	}},
	{"the cap is resized", resize},
	{"the link resets", func(ctx context.Context, s *soak) error {
		return s.link.poison(ctx, "reset_peer", `{"timeout": 0}`, time.Second)
	}},
	{"a password changes", changePassword},
	{"answers are lost", func(ctx context.Context, s *soak) error {
		return s.link.poison(ctx, "timeout", `{"timeout": 0}`, time.Second)
	}},
	{"the server restarts", func(_ context.Context, s *soak) error { return s.site.restart() }},
	{"a storm of timeouts", storm},
}

func resize(ctx context.Context, s *soak) error {
	s.checkCap()
	limit := 2 + mathrand.N(10)
	s.limit = max(s.limit, limit) // until a lower one has taken hold
	err := s.pool.SetMaxConnections(ctx, limit)
	s.checkCap()
	s.limit = limit
	return err
}

// changePassword leaves the tenant's callers with the old one for a second.
func changePassword(ctx context.Context, s *soak) error {
	t := s.work.tenants[mathrand.N(ownDatabases)]
	old := *t.details.Load()
	changed := old
	changed.Auth.Password = rand.Text()
	if err := s.site.setPassword(changed.Auth); err != nil {
		return err
	}
	if err := s.pool.Drain(ctx, func(d connectionpool.Details) bool { return d == old }); err != nil {
		return err
	}
	time.Sleep(time.Second)
	t.details.Store(&changed)
	return nil
}

// storm has callers time out on a locked row. Their statements must have stopped
// before the lock is released, or they would write after all.
func storm(ctx context.Context, s *soak) error {
	const callers, deadline, length, grace = 32, 200 * time.Millisecond, 2 * time.Second, 2 * time.Second
	d := *s.work.tenants[s.site.stormed()].details.Load()
	direct, err := s.site.open(d)
	if err != nil {
		return err
	}
	defer direct.Close()
	lock, err := direct.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = lock.Rollback() }()
	if _, err := lock.ExecContext(ctx, "UPDATE storms SET hits = 0"); err != nil {
		return err
	}

	var group sync.WaitGroup
	for range callers {
		group.Go(func() {
			for began := time.Now(); time.Since(began) < length && ctx.Err() == nil; {
				ctx, cancel := context.WithTimeout(ctx, deadline)
				_, _ = s.pool.Exec(ctx, d.Auth, d.Database, "UPDATE storms SET hits = hits + 1")
				cancel()
			}
		})
	}
	group.Wait()

	running, hits := callers, 0
	for began := time.Now(); running > 0 && err == nil && time.Since(began) < grace; time.Sleep(10 * time.Millisecond) {
		running, err = s.site.running("UPDATE storms SET hits = hits%")
	}
	err = errors.Join(err, lock.Commit(), direct.QueryRowContext(ctx, "SELECT hits FROM storms FOR UPDATE").Scan(&hits))
	s.storms, s.leftRunning, s.lateWrites = s.storms+1, s.leftRunning+running, s.lateWrites+hits
	return err
}

// A link is the proxy between the pool and the server.
type link struct{ *toxiproxy.Proxy }

func newLink(server string) (*link, error) {
	proxy := toxiproxy.NewProxy(toxiproxy.NewServer(toxiproxy.NewMetricsContainer(nil), zerolog.Nop()), "soak", "127.0.0.1:0", server)
	return &link{proxy}, proxy.Start()
}

// move gives the link's address to another server.
func (l *link) move(server string) error {
	return l.Update(&toxiproxy.Proxy{Listen: l.Listen, Upstream: server, Enabled: true})
}

// poison applies one of Toxiproxy's faults to what the server sends, for a while.
func (l *link) poison(ctx context.Context, kind, attributes string, length time.Duration) error {
	toxic := fmt.Sprintf(`{"name": "fault", "type": %q, "stream": "downstream", "attributes": %s}`, kind, attributes)
	if _, err := l.Toxics.AddToxicJson(strings.NewReader(toxic)); err != nil {
		return err
	}
	time.Sleep(length)
	return l.Toxics.RemoveToxic(ctx, "fault")
}
