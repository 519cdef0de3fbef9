package main

import (
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"strings"
	"time"

	"github.com/Shopify/toxiproxy/v2"
	"github.com/rs/zerolog"

	"github.com/connectionpool/connectionpool"
)

// Each fault is over when its function returns. Callers cancel all the time.
var faults = []struct {
	name    string
	inflict func(context.Context, *soak) error
}{
	{"sessions are killed", func(ctx context.Context, s *soak) error {
		_, err := s.pg.Admin.ExecContext(ctx, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename LIKE 'soak%'")
		return err
	}},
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
	{"the server restarts", func(_ context.Context, s *soak) error { return s.pg.Restart() }},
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
	t := s.work.tenants[mathrand.N(len(s.work.tenants))]
	old := *t.details.Load()
	changed := old
	changed.Auth.Password = rand.Text()
	if err := s.pg.SetPassword(changed.Auth); err != nil {
		return err
	}
	if err := s.pool.Drain(ctx, func(d connectionpool.Details) bool { return d == old }); err != nil {
		return err
	}
	time.Sleep(time.Second)
	t.details.Store(&changed)
	return nil
}

// A link is the proxy between the pool and the server.
type link struct{ *toxiproxy.Proxy }

func newLink(server string) (*link, error) {
	proxy := toxiproxy.NewProxy(toxiproxy.NewServer(toxiproxy.NewMetricsContainer(nil), zerolog.Nop()), "soak", "127.0.0.1:0", server)
	return &link{proxy}, proxy.Start()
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
