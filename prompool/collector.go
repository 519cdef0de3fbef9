// Package prompool exports a connection pool's statistics to Prometheus.
//
// Where the meaning is the same, it uses the go_sql_* names of Prometheus's own
// collector for sql.DB, so existing dashboards work. The other metrics are named
// connectionpool_*. All have the label db_name.
package prompool

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/export"
	"github.com/connectionpool/connectionpool/internal/inside"
)

// An Option changes a collector.
type Option func(*collector)

// WithTenants adds gauges with the labels user and database, for at most limit
// tenants at each scrape: half of them those that hold the most connections, and half those
// with the most waiting callers. The rest are summed under the name "(other)". A
// limit below 1 adds nothing.
func WithTenants(limit int) Option { return func(c *collector) { c.tenantLimit = limit } }

type stats = connectionpool.Stats

// A series is a metric with no label of its own.
type series struct {
	name, help string // help is empty for a go_sql_* metric
	value      func(stats) float64
}

var plain = []series{
	{"go_sql_max_open_connections", "", func(s stats) float64 { return float64(s.MaxConnections) }},
	{"go_sql_open_connections", "", func(s stats) float64 { return float64(s.Open) }},
	{"go_sql_in_use_connections", "", func(s stats) float64 { return float64(s.InUse) }},
	{"go_sql_idle_connections", "", func(s stats) float64 { return float64(s.Idle) }},
	{"go_sql_wait_count_total", "", func(s stats) float64 { return float64(s.Waits) }},
	{"go_sql_wait_duration_seconds_total", "", func(s stats) float64 { return s.QueueTime.Seconds() }},
	{"go_sql_max_idle_time_closed_total", "", func(s stats) float64 { return float64(s.Closed.IdleTimeout) }},
	{"go_sql_max_lifetime_closed_total", "", func(s stats) float64 { return float64(s.Closed.Lifetime) }},

	{"connectionpool_pending_requests", "Callers waiting for a connection.", func(s stats) float64 { return float64(s.Pending) }},
	{"connectionpool_dialing_connections", "Connections being opened.", func(s stats) float64 { return float64(s.Dialing) }},
	{"connectionpool_checking_connections", "Connections being pinged, tidied or switched.", func(s stats) float64 { return float64(s.Checking) }},
	{"connectionpool_closing_connections", "Connections being closed.", func(s stats) float64 { return float64(s.Closing) }},
	{"connectionpool_min_connections", "The sum of the minimums.", func(s stats) float64 { return float64(s.MinConnections) }},
	{"connectionpool_acquires_total", "Connections lent.", func(s stats) float64 { return float64(s.Acquires) }},
	{"connectionpool_dials_total", "Dials started.", func(s stats) float64 { return float64(s.Dials) }},
	{"connectionpool_dial_errors_total", "Dials that failed.", func(s stats) float64 { return float64(s.DialErrors) }},
	{"connectionpool_dial_duration_seconds_total", "Time spent dialing.", func(s stats) float64 { return s.DialTime.Seconds() }},
	{"connectionpool_switches_total", "Switches started.", func(s stats) float64 { return float64(s.Switches) }},
	{"connectionpool_switch_errors_total", "Switches that failed.", func(s stats) float64 { return float64(s.SwitchErrors) }},
	{"connectionpool_switch_duration_seconds_total", "Time spent switching.", func(s stats) float64 { return s.SwitchTime.Seconds() }},
	{
		"connectionpool_starved_total", "Callers whose deadline or AcquireTimeout ended their wait, outside a pause.",
		func(s stats) float64 { return float64(s.Starved) },
	},
	{
		"connectionpool_read_ahead_total", "Results that were read into memory to free their connection.",
		func(s stats) float64 { return float64(s.ReadAhead) },
	},
	{
		"connectionpool_dropped_events_total", "Log records and events that their handler was too slow for.",
		func(s stats) float64 { return float64(s.DroppedEvents) },
	},
}

type collector struct {
	pool        *connectionpool.ConnectionPool
	tenantLimit int

	all                    []*prometheus.Desc
	plain                  []*prometheus.Desc
	refused, closed, waits *prometheus.Desc
	tenant, group          usageDescs
	fleet                  struct{ share, demand, budget, members *prometheus.Desc }
}

type usageDescs struct{ open, inUse, pending *prometheus.Desc }

// NewCollector returns a collector for p, with name as its db_name. It reads
// the pool only when it is scraped.
func NewCollector(name string, p *connectionpool.ConnectionPool, opts ...Option) prometheus.Collector {
	c := &collector{pool: p}
	describe := func(metric, help string, labels ...string) *prometheus.Desc {
		desc := prometheus.NewDesc(metric, help, labels, prometheus.Labels{"db_name": name})
		if help == "" {
			desc = standardDesc(metric, name)
		}
		c.all = append(c.all, desc)
		return desc
	}
	usage := func(whose string, labels ...string) usageDescs {
		return usageDescs{
			describe("connectionpool_"+whose+"_open_connections", "Slots that a "+whose+" holds.", labels...),
			describe("connectionpool_"+whose+"_in_use_connections", "Connections lent to a "+whose+".", labels...),
			describe("connectionpool_"+whose+"_pending_requests", "A "+whose+"'s waiting callers.", labels...),
		}
	}
	c.refused = describe("connectionpool_refused_total", "Callers who got no connection.", "cause")
	c.closed = describe("connectionpool_closed_total", "Connections closed.", "reason")
	c.waits = describe("connectionpool_wait_seconds", "Time from asking for a connection to getting it or an error.")
	c.tenant, c.group = usage("tenant", "user", "database"), usage("group", "group")
	c.fleet.share = describe("connectionpool_fleet_share_connections", "This member's part of its fleet's budget.", "fleet")
	c.fleet.demand = describe("connectionpool_fleet_demand_connections", "What this member could use.", "fleet")
	c.fleet.budget = describe("connectionpool_fleet_budget_connections", "The fleet's budget.", "fleet")
	c.fleet.members = describe("connectionpool_fleet_members", "The fleet's members; 0 without a control session.", "fleet")
	for _, s := range plain {
		c.plain = append(c.plain, describe(s.name, s.help))
	}
	for _, opt := range opts {
		opt(c)
	}
	return c
}

// standardDesc takes a description from the collector for sql.DB, because one
// registry can hold both only if their help texts are equal.
func standardDesc(metric, dbName string) (found *prometheus.Desc) {
	descs := make(chan *prometheus.Desc)
	go func() {
		defer close(descs)
		collectors.NewDBStatsCollector(nil, dbName).Describe(descs)
	}()
	found = prometheus.NewDesc(metric, "As for sql.DB.", nil, prometheus.Labels{"db_name": dbName})
	for desc := range descs {
		if strings.Contains(desc.String(), `"`+metric+`"`) {
			found = desc
		}
	}
	return found
}

func (c *collector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range c.all {
		out <- desc
	}
}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	now := c.pool.Stats()
	for i, s := range plain {
		kind := prometheus.GaugeValue
		if strings.HasSuffix(s.name, "_total") {
			kind = prometheus.CounterValue
		}
		out <- prometheus.MustNewConstMetric(c.plain[i], kind, s.value(now))
	}
	for cause, n := range export.Refusals(now.Refused) {
		out <- prometheus.MustNewConstMetric(c.refused, prometheus.CounterValue, float64(n), cause)
	}
	for reason, n := range export.Closes(now.Closed) {
		out <- prometheus.MustNewConstMetric(c.closed, prometheus.CounterValue, float64(n), reason)
	}
	waits := inside.Of(c.pool).Waits()
	count, buckets := waits.Cumulative()
	out <- prometheus.MustNewConstHistogram(c.waits, count, waits.Seconds, buckets)
	c.collectNamed(out)
}

// collectNamed collects the series of tenants, groups and the fleet.
func (c *collector) collectNamed(out chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, n int, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(n), labels...)
	}
	usage := func(descs usageDescs, u export.Usage, labels ...string) {
		gauge(descs.open, u.Open, labels...)
		gauge(descs.inUse, u.InUse, labels...)
		gauge(descs.pending, u.Pending, labels...)
	}
	tenants, groups := export.Top(c.pool, c.tenantLimit)
	for tenant, u := range tenants {
		usage(c.tenant, u, tenant.User, tenant.Database)
	}
	for group, u := range groups {
		usage(c.group, u, group)
	}
	if f := inside.Of(c.pool).Fleet().Load(); f != nil {
		name := export.Label(f.Name)
		gauge(c.fleet.share, f.Share, name)
		gauge(c.fleet.demand, f.Demand, name)
		gauge(c.fleet.budget, f.Budget, name)
		gauge(c.fleet.members, f.Members, name)
	}
}
