package pgconfig

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// ShareTimeAmongHosts keeps a host that is silent from using up the whole dial.
// A name can stand for several, so they are looked up here, and only here.
func ShareTimeAmongHosts(ctx context.Context, config *pgconn.Config) {
	deadline, limited := ctx.Deadline()
	if !limited {
		return
	}
	type answer struct {
		addresses []string
		err       error
	}
	answers, places := make(map[string]answer), make(map[string]bool)
	for _, host := range append([]*pgconn.FallbackConfig{{Host: config.Host, Port: config.Port}}, config.Fallbacks...) {
		if network, path := pgconn.NetworkAddress(host.Host, host.Port); network == "unix" {
			places[path] = true
			continue
		}
		a, known := answers[host.Host]
		if !known {
			a.addresses, a.err = config.LookupFunc(ctx, host.Host)
			answers[host.Host] = a
		}
		for _, address := range a.addresses {
			places[fmt.Sprint(address, " ", host.Port)] = true
		}
	}
	config.LookupFunc = func(_ context.Context, host string) ([]string, error) {
		return answers[host].addresses, answers[host].err
	}
	if len(places) > 1 {
		if part := time.Until(deadline) / time.Duration(len(places)); config.ConnectTimeout == 0 || part < config.ConnectTimeout {
			config.ConnectTimeout = part
		}
	}
}
