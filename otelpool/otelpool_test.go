package otelpool_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/codes"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/inside"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
	"github.com/connectionpool/connectionpool/internal/testkit/fakedialer"
	"github.com/connectionpool/connectionpool/otelpool"
)

var auth = cp.Auth{User: "u", Password: "hunter2"}

// slowPool takes 2 s to dial and 1 s to run a statement. It cannot reach "down".
func slowPool(t *testing.T) *cp.ConnectionPool {
	server := new(fake.Server)
	server.On(fake.Op{Name: "dial"}, fake.Take(2*time.Second))
	server.On(fake.Op{Name: "dial", Key: "down"}, fake.Fail(errors.New("refused hunter2")))
	server.On(fake.Op{Name: "exec"}, fake.Take(time.Second))
	pool, err := cp.New(fakedialer.New(server, fakedialer.Minimal), cp.Config{MaxConnections: 3, MaxConcurrentDials: 1, CheckAfterIdle: -1})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, pool.Close()) })
	return pool
}

func run(ctx context.Context, pool *cp.ConnectionPool, dbs ...string) {
	for _, db := range dbs {
		_, _ = pool.Exec(ctx, auth, db, "q")
	}
	synctest.Wait()
}

// collect returns each point as its name, unit and attribute values.
func collect(t *testing.T, reader sdkmetric.Reader) map[string]float64 {
	var data metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(t.Context(), &data))
	points := make(map[string]float64)
	for _, m := range data.ScopeMetrics[0].Metrics {
		switch d := m.Data.(type) {
		case metricdata.Histogram[float64]:
			points[m.Name+" "+m.Unit+" sum"] = d.DataPoints[0].Sum
			points[m.Name+" "+m.Unit+" count"] = float64(d.DataPoints[0].Count)
		case metricdata.Sum[int64]:
			for _, p := range d.DataPoints {
				key := []string{m.Name, m.Unit}
				for _, attr := range p.Attributes.ToSlice() {
					key = append(key, attr.Value.AsString())
				}
				points[strings.Join(key, " ")] = float64(p.Value)
			}
		}
	}
	return points
}

func TestMetricsFollowTheConventions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, reader := slowPool(t), sdkmetric.NewManualReader()
		stop, err := otelpool.Instrument("main", pool, otelpool.WithTenants(1),
			otelpool.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))))
		require.NoError(t, err)
		run(t.Context(), pool, "a", "a", "b", "down")

		const db = "db.client.connection."
		assert.Subset(t, collect(t, reader), map[string]float64{
			db + "count {connection} main idle": 2, db + "count {connection} main used": 0,
			db + "limit {connection} main": 3, db + "idle.min {connection} main": 0,
			db + "pending_requests {request} main": 0, db + "timeouts {timeout} main": 0,
			db + "wait_time s count": 3, db + "wait_time s sum": 4,
			db + "create_time s count": 2, db + "create_time s sum": 4,
			db + "use_time s count": 3, db + "use_time s sum": 3,
			"connectionpool.refused {request} dial_failed main":                             1,
			"connectionpool.tenant.connection.count {connection} main idle a u":             1,
			"connectionpool.tenant.connection.count {connection} main idle (other) (other)": 1,
		})

		require.NoError(t, stop())
		run(t.Context(), pool, "a")
		after := collect(t, reader)
		assert.NotContains(t, after, db+"limit {connection} main")
		assert.Subset(t, after, map[string]float64{db + "use_time s count": 3})
	})
}

func TestDeadlinesGroupsAndTheFleet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, reader := slowPool(t), sdkmetric.NewManualReader()
		_, err := otelpool.Instrument("main", pool, otelpool.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))))
		require.NoError(t, err)
		pool.SetShares(func(context.Context, cp.Details) cp.Share { return cp.Share{Group: "jobs"} })
		inside.Of(pool).Fleet().Store(&inside.Fleet{Name: "billing", Budget: 40, Share: 3, Demand: 5, Members: 2})

		short, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		run(short, pool, "a")
		long, cancel := context.WithTimeout(t.Context(), time.Hour)
		time.AfterFunc(1500*time.Millisecond, cancel) // once its dial has begun
		run(long, pool, "b")
		time.Sleep(5 * time.Second)

		assert.Subset(t, collect(t, reader), map[string]float64{
			"db.client.connection.timeouts {timeout} main": 1, "connectionpool.refused {request} canceled main": 2, "connectionpool.starved {request} main": 1,
			"connectionpool.group.connection.count {connection} main idle jobs": 2, "connectionpool.group.pending_requests {request} main jobs": 0,
			"connectionpool.fleet.share {connection} main billing": 3, "connectionpool.fleet.budget {connection} main billing": 40,
			"connectionpool.fleet.demand {connection} main billing": 5, "connectionpool.fleet.members {member} main billing": 2,
		})
	})
}

func TestSwitches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, reader := new(fake.Server), sdkmetric.NewManualReader()
		server.On(fake.Op{Name: "switch"}, fake.Take(time.Millisecond))
		server.On(fake.Op{Name: "dial"}, fake.Take(time.Second))
		pool, err := cp.New(fakedialer.New(server, fakedialer.Switchable), cp.Config{MaxConnections: 1})
		require.NoError(t, err)
		defer pool.Close()
		_, err = otelpool.Instrument("main", pool, otelpool.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))))
		require.NoError(t, err)
		run(t.Context(), pool, "A1", "A2", "A1")
		assert.Subset(t, collect(t, reader), map[string]float64{
			"connectionpool.switches {switch} main": 2, "connectionpool.switch_errors {error} main": 0, "connectionpool.switch_time s sum": 0.002,
		})
	})
}

func TestSpansHangUnderTheCallers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, recorder := slowPool(t), tracetest.NewSpanRecorder()
		tracers := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder))
		_, err := otelpool.Instrument("main", pool, otelpool.WithTracerProvider(tracers))
		require.NoError(t, err)

		run(t.Context(), pool, "untraced")
		ctx, parent := tracers.Tracer("test").Start(t.Context(), "request")
		run(ctx, pool, "a", "a", "down")

		spans := recorder.Ended()
		require.Len(t, spans, 4, "an idle connection makes no span")
		for i, span := range spans {
			assert.Equal(t, []string{"connectionpool.dial", "connectionpool.wait"}[i%2], span.Name())
			assert.Equal(t, parent.SpanContext().SpanID(), span.Parent().SpanID())
			if i < 2 {
				assert.Equal(t, 2*time.Second, span.EndTime().Sub(span.StartTime()))
			} else {
				assert.Equal(t, codes.Error, span.Status().Code)
				assert.Contains(t, span.Status().Description, "refused [redacted]")
			}
		}
	})
}

func TestNilPool(t *testing.T) {
	_, err := otelpool.Instrument("main", nil)
	require.ErrorContains(t, err, "nil")
}

func TestMinimumsAreReported(t *testing.T) {
	pool := dialertest.Open(t, cp.Details{}, 2, fakedialer.New(new(fake.Server), fakedialer.Minimal))
	require.NoError(t, pool.SetMinConnections(t.Context(), cp.Auth{}, "a", 2))
	reader := sdkmetric.NewManualReader()
	stop, err := otelpool.Instrument("main", pool.ConnectionPool, otelpool.WithMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))))
	require.NoError(t, err)
	var all metricdata.ResourceMetrics
	require.NoError(t, errors.Join(reader.Collect(t.Context(), &all), stop()))
	metrics := all.ScopeMetrics[0].Metrics
	minimum := metrics[slices.IndexFunc(metrics, func(m metricdata.Metrics) bool { return m.Name == "db.client.connection.idle.min" })]
	assert.EqualValues(t, 2, minimum.Data.(metricdata.Sum[int64]).DataPoints[0].Value)
}
