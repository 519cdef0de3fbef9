package events_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/events"
)

func TestEventsArriveInOrderPastAPanic(t *testing.T) {
	var got []int
	sink := events.NewSink(4096, func(n int) { got = append(got, 6/n) })
	sink.Start()
	for _, n := range []int{1, 0, 2} {
		assert.True(t, sink.Send(n))
	}
	sink.Stop()
	require.NoError(t, events.Flush(t.Context(), sink))
	assert.Equal(t, []int{6, 3}, got)
}

func TestASlowHandlerLosesEventsAndHoldsNobodyUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sink := events.NewSink(4096, func(int) { time.Sleep(700 * time.Millisecond) })
		taken := 0
		for sink.Send(taken) {
			taken++
		}
		assert.Equal(t, 4096, taken)
		sink.Start()
		sink.Stop()

		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		began := time.Now()
		require.ErrorContains(t, events.Flush(ctx, sink), "stuck")
		require.NoError(t, events.Flush(t.Context(), sink))
		assert.Equal(t, 1400*time.Millisecond, time.Since(began), "the rest is dropped after a second")
	})
}
