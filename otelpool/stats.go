package otelpool

import (
	"context"
	"errors"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	"go.opentelemetry.io/otel/semconv/v1.45.0/dbconv"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/export"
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

// A convention describes a metric of the semantic conventions.
type convention interface {
	Name() string
	Unit() string
	Description() string
}

// own describes one that they lack.
type own struct{ name, unit, description string }

func (o own) Name() string        { return "connectionpool." + o.name }
func (o own) Unit() string        { return o.unit }
func (o own) Description() string { return o.description }

func (in *instruments) level(c convention) metric.Int64Observable {
	return in.add(in.meter.Int64ObservableUpDownCounter(c.Name(), metric.WithUnit(c.Unit()), metric.WithDescription(c.Description())))
}

func (in *instruments) total(c convention) metric.Int64Observable {
	return in.add(in.meter.Int64ObservableCounter(c.Name(), metric.WithUnit(c.Unit()), metric.WithDescription(c.Description())))
}

// observeStats has the pool's Stats read at each collection.
func observeStats(
	meter metric.Meter, p *connectionpool.ConnectionPool, poolName attribute.KeyValue, tenantLimit int,
) (metric.Registration, error) {
	in := instruments{meter: meter}
	var (
		count         = in.level(dbconv.ClientConnectionCount{})
		limit         = in.level(dbconv.ClientConnectionLimit{})
		idleMin       = in.level(dbconv.ClientConnectionIdleMin{})
		pending       = in.level(dbconv.ClientConnectionPendingRequests{})
		timeouts      = in.total(dbconv.ClientConnectionTimeouts{})
		refused       = in.total(own{"refused", "{request}", "Callers who got no connection."})
		closed        = in.total(own{"closed", "{connection}", "Connections closed."})
		dialErrors    = in.total(own{"dial_errors", "{error}", "Dials that failed."})
		tenantCount   = in.level(own{"tenant.connection.count", "{connection}", "A tenant's connections, by state."})
		tenantPending = in.level(own{"tenant.pending_requests", "{request}", "A tenant's waiting callers."})
	)
	if in.err != nil {
		return nil, in.err
	}
	return meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		observe := func(instrument metric.Int64Observable, n int64, attrs ...attribute.KeyValue) {
			o.ObserveInt64(instrument, n, metric.WithAttributes(append(attrs, poolName)...))
		}
		used, idle := semconv.DBClientConnectionStateUsed, semconv.DBClientConnectionStateIdle
		s := p.Stats()
		observe(count, int64(s.InUse), used)
		observe(count, int64(s.Idle), idle)
		observe(limit, int64(s.MaxConnections))
		observe(idleMin, int64(s.MinConnections))
		observe(pending, int64(s.Pending))
		observe(timeouts, s.Refused.Timeout)
		observe(dialErrors, s.DialErrors)
		for cause, n := range export.Refusals(s.Refused) {
			observe(refused, n, attribute.String("cause", cause))
		}
		for reason, n := range export.Closes(s.Closed) {
			observe(closed, n, attribute.String("reason", reason))
		}
		for tenant, u := range export.Top(p, tenantLimit) {
			user, database := semconv.UserName(tenant.User), semconv.DBNamespace(tenant.Database)
			observe(tenantCount, int64(u.InUse), user, database, used)
			observe(tenantCount, int64(u.Idle), user, database, idle)
			observe(tenantPending, int64(u.Pending), user, database)
		}
		return nil
	}, in.all...)
}
