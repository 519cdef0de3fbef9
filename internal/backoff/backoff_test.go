package backoff_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool/internal/backoff"
)

func TestDelaysDoubleUpToTheLongestAndDiffer(t *testing.T) {
	var delay backoff.Delay
	seen := make(map[time.Duration]bool)
	for _, most := range []time.Duration{10, 20, 40, 50, 50, 50, 50} {
		got := delay.Next(50 * time.Millisecond)
		assert.LessOrEqual(t, got, most*time.Millisecond)
		assert.Greater(t, got, most*time.Millisecond*3/4)
		seen[got] = true
	}
	assert.Greater(t, len(seen), 4)
}
