package inside_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool/internal/inside"
)

func TestWaitsAreCountedUpToEachBound(t *testing.T) {
	var waits inside.Waits
	for _, wait := range []time.Duration{0, time.Second, time.Second + 1, time.Minute} {
		waits.Add(wait)
	}
	count, upTo := waits.Cumulative()
	assert.Equal(t, []uint64{1, 2, 3, 3, 4}, []uint64{upTo[0.5], upTo[1], upTo[5], upTo[30], count})
	assert.InDelta(t, 62, waits.Seconds, 0.001)
}
