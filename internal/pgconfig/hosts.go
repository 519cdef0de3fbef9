package pgconfig

import (
	"context"
	"net"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// ShareTimeAmongHosts keeps a host that is silent from using up the whole dial. The addresses of one name share only the time
// to open a socket, since they often lead to one server, whose login may be slow. The result undoes what would outlast the dial.
func ShareTimeAmongHosts(ctx context.Context, config *pgconn.Config) (dialed func()) {
	deadline, limited := ctx.Deadline()
	if !limited {
		return func() {}
	}
	hosts := map[pgconn.FallbackConfig]bool{{Host: config.Host, Port: config.Port}: true}
	for _, host := range config.Fallbacks {
		hosts[pgconn.FallbackConfig{Host: host.Host, Port: host.Port}] = true
	}
	part := time.Until(deadline) / time.Duration(len(hosts))
	if len(hosts) > 1 && (config.ConnectTimeout == 0 || part < config.ConnectTimeout) {
		config.ConnectTimeout = part
	}

	var addresses atomic.Int64 // of the name that has the most
	lookup, dial := config.LookupFunc, config.DialFunc
	config.LookupFunc = func(ctx context.Context, host string) ([]string, error) {
		found, err := lookup(ctx, host)
		addresses.Store(max(addresses.Load(), int64(len(found))))
		return found, err
	}
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		if n := addresses.Load(); n > 1 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, part/time.Duration(n))
			defer cancel()
		}
		return dial(ctx, network, address)
	}
	return func() { addresses.Store(0) }
}
