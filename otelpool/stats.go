package otelpool

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/export"
	"github.com/connectionpool/connectionpool/internal/inside"
)

// instruments collects observable instruments, and the errors of making them.
type instruments struct {
	meter metric.Meter
	all   []metric.Observable
	err   error
}

func (in *instruments) add(instrument metric.Int64Observable, err error) metric.Int64Observable {
	in.all, in.err = append(in.all, instrument), errors.Join(in.err, err)
	return instrument
}

func (in *instruments) level(d description) metric.Int64Observable {
	return in.add(in.meter.Int64ObservableUpDownCounter(d.name, metric.WithUnit(d.unit), metric.WithDescription(d.text)))
}

func (in *instruments) total(d description) metric.Int64Observable {
	return in.add(in.meter.Int64ObservableCounter(d.name, metric.WithUnit(d.unit), metric.WithDescription(d.text)))
}

// observeStats has the pool's Stats read at each collection.
func observeStats(
	meter metric.Meter, p *connectionpool.ConnectionPool, poolName attribute.KeyValue, tenantLimit int,
) (metric.Registration, error) {
	in := instruments{meter: meter}
	var (
		count         = in.level(standard("count", "{connection}", "Connections, by state."))
		limit         = in.level(standard("limit", "{connection}", "The cap."))
		idleMin       = in.level(standard("idle.min", "{connection}", "The sum of the tenants' minimums."))
		pending       = in.level(standard("pending_requests", "{request}", "Callers who wait for a connection."))
		timeouts      = in.total(standard("timeouts", "{timeout}", "Waits that AcquireTimeout or a deadline ended."))
		refused       = in.total(own("refused", "{request}", "Callers who got no connection."))
		readAhead     = in.total(own("read_ahead", "{result}", "Results that were read into memory to free their connection."))
		starved       = in.total(own("starved", "{request}", "Callers whose deadline or AcquireTimeout ended their wait, outside a pause."))
		closed        = in.total(own("closed", "{connection}", "Connections closed."))
		dialErrors    = in.total(own("dial_errors", "{error}", "Dials that failed."))
		tenantCount   = in.level(own("tenant.connection.count", "{connection}", "A tenant's connections, by state."))
		tenantPending = in.level(own("tenant.pending_requests", "{request}", "A tenant's waiting callers."))
		switches      = in.total(own("switches", "{switch}", "Switches started."))
		switchErrors  = in.total(own("switch_errors", "{error}", "Switches that failed."))
		groupCount    = in.level(own("group.connection.count", "{connection}", "A group's connections, by state."))
		groupPending  = in.level(own("group.pending_requests", "{request}", "A group's waiting callers."))
		fleetShare    = in.level(own("fleet.share", "{connection}", "This member's part of its fleet's budget."))
		fleetDemand   = in.level(own("fleet.demand", "{connection}", "What this member could use."))
		fleetBudget   = in.level(own("fleet.budget", "{connection}", "The fleet's budget."))
		fleetMembers  = in.level(own("fleet.members", "{member}", "The fleet's members; 0 without a control session."))
	)
	if in.err != nil {
		return nil, in.err
	}
	return meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		observe := func(instrument metric.Int64Observable, n int64, attrs ...attribute.KeyValue) {
			o.ObserveInt64(instrument, n, metric.WithAttributes(append(attrs, poolName)...))
		}
		used, idle := stateKey.String("used"), stateKey.String("idle")
		s := p.Stats()
		observe(count, int64(s.InUse), used)
		observe(count, int64(s.Idle), idle)
		observe(limit, int64(s.MaxConnections))
		observe(idleMin, int64(s.MinConnections))
		observe(pending, int64(s.Pending))
		observe(timeouts, s.Refused.Timeout+inside.Of(p).Waits().Deadlines)
		observe(starved, s.Starved)
		observe(readAhead, s.ReadAhead)
		observe(switches, s.Switches)
		observe(switchErrors, s.SwitchErrors)
		observe(dialErrors, s.DialErrors)
		for cause, n := range export.Refusals(s.Refused) {
			observe(refused, n, attribute.String("cause", cause))
		}
		for reason, n := range export.Closes(s.Closed) {
			observe(closed, n, attribute.String("reason", reason))
		}
		if f := inside.Of(p).Fleet().Load(); f != nil {
			name := attribute.String("fleet", export.Label(f.Name))
			observe(fleetShare, int64(f.Share), name)
			observe(fleetDemand, int64(f.Demand), name)
			observe(fleetBudget, int64(f.Budget), name)
			observe(fleetMembers, int64(f.Members), name)
		}
		tenants, groups := export.Top(p, tenantLimit)
		for name, u := range groups {
			group := attribute.String("group", name)
			observe(groupCount, int64(u.InUse), group, used)
			observe(groupCount, int64(u.Idle), group, idle)
			observe(groupPending, int64(u.Pending), group)
		}
		for tenant, u := range tenants {
			user, database := userKey.String(tenant.User), databaseKey.String(tenant.Database)
			observe(tenantCount, int64(u.InUse), user, database, used)
			observe(tenantCount, int64(u.Idle), user, database, idle)
			observe(tenantPending, int64(u.Pending), user, database)
		}
		return nil
	}, in.all...)
}
