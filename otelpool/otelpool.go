// Package otelpool reports a connection pool to OpenTelemetry: the
// db.client.connection.* metrics of the semantic conventions, and a span under
// the caller's trace for each wait, dial and switch.
package otelpool

import (
	"context"
	"errors"
	"fmt"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/export"
	"github.com/connectionpool/connectionpool/internal/inside"
)

const scope = "github.com/connectionpool/connectionpool/otelpool"

// An Option changes what [Instrument] does.
type Option func(*config)

type config struct {
	meters      metric.MeterProvider
	tracers     trace.TracerProvider
	tenantLimit int
}

// WithMeterProvider takes the place of the global one.
func WithMeterProvider(p metric.MeterProvider) Option { return func(c *config) { c.meters = p } }

// WithTracerProvider takes the place of the global one.
func WithTracerProvider(p trace.TracerProvider) Option { return func(c *config) { c.tracers = p } }

// WithTenants adds connectionpool.tenant.* metrics with the attributes user.name
// and db.namespace, for at most limit tenants at each collection: half of them those
// that hold the most connections, and half those with the most waiting callers. The rest
// are summed under the name "(other)". A limit below 1 adds nothing.
func WithTenants(limit int) Option { return func(c *config) { c.tenantLimit = limit } }

// Instrument reports p, with name as its db.client.connection.pool.name, until
// stop is called. Histograms and spans are recorded a little after the fact, on
// a goroutine of their own, so an exporter cannot slow the pool.
func Instrument(name string, p *connectionpool.ConnectionPool, opts ...Option) (stop func() error, err error) {
	c := config{meters: otel.GetMeterProvider(), tracers: otel.GetTracerProvider()}
	for _, opt := range opts {
		opt(&c)
	}
	if p == nil || c.meters == nil || c.tracers == nil {
		return nil, errors.New("otelpool: the pool or a provider is nil")
	}
	meter := c.meters.Meter(scope, metric.WithSchemaURL(schemaURL))
	poolName := poolNameKey.String(name)

	r, err := newRecorder(meter, c.tracers.Tracer(scope, trace.WithSchemaURL(schemaURL)), poolName)
	if err != nil {
		return nil, fmt.Errorf("otelpool: %w", err)
	}
	registration, err := observeStats(meter, p, poolName, c.tenantLimit)
	if err != nil {
		return nil, fmt.Errorf("otelpool: %w", err)
	}
	stopEvents := p.Observe(r.record)
	return func() error {
		stopEvents()
		return registration.Unregister()
	}, nil
}

// A recorder turns the pool's events into histograms and spans.
type recorder struct {
	histograms map[connectionpool.EventKind]metric.Float64Histogram
	tracer     trace.Tracer
	poolName   attribute.KeyValue
	attrs      metric.RecordOption
}

var spanNames = map[connectionpool.EventKind]string{
	connectionpool.EventWait:   "connectionpool.wait",
	connectionpool.EventDial:   "connectionpool.dial",
	connectionpool.EventSwitch: "connectionpool.switch",
}

var histograms = map[connectionpool.EventKind]description{
	connectionpool.EventWait:   standard("wait_time", "s", "How long callers have waited for a connection."),
	connectionpool.EventDial:   standard("create_time", "s", "How long dials have taken."),
	connectionpool.EventUse:    standard("use_time", "s", "How long callers have held a connection."),
	connectionpool.EventSwitch: own("switch_time", "s", "How long switches have taken."),
}

func newRecorder(meter metric.Meter, tracer trace.Tracer, poolName attribute.KeyValue) (r *recorder, err error) {
	r = &recorder{make(map[connectionpool.EventKind]metric.Float64Histogram), tracer, poolName, metric.WithAttributes(poolName)}
	// The SDK's default buckets suit milliseconds, and these are seconds.
	buckets := metric.WithExplicitBucketBoundaries(inside.WaitBounds()...)
	for kind, d := range histograms {
		r.histograms[kind], err = meter.Float64Histogram(d.name, buckets, metric.WithUnit(d.unit), metric.WithDescription(d.text))
		if err != nil {
			return nil, err
		}
	}
	return r, nil
}

func (r *recorder) record(ctx context.Context, e connectionpool.Event) {
	// By the conventions, the wait and create times are of connections obtained.
	if histogram := r.histograms[e.Kind]; histogram != nil && (e.Err == nil || e.Kind == connectionpool.EventUse) {
		histogram.Record(ctx, e.Duration.Seconds(), r.attrs)
	}

	name, traced := spanNames[e.Kind]
	if !traced || e.Duration == 0 && e.Err == nil || !trace.SpanContextFromContext(ctx).IsValid() {
		return
	}
	_, span := r.tracer.Start(ctx, name, trace.WithTimestamp(e.Start),
		trace.WithAttributes(r.poolName, userKey.String(export.Label(e.User)), databaseKey.String(export.Label(e.Database))))
	if e.Err != nil {
		span.SetStatus(codes.Error, export.Label(e.Err.Error()))
	}
	span.End(trace.WithTimestamp(e.Start.Add(e.Duration)))
}
