package codel_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool/internal/codel"
)

const target, interval = 10, 100

// overloaded returns a gauge whose waits have been above the target since 10.
func overloaded(t *testing.T) codel.Gauge {
	g := codel.New(target, interval)
	assert.EqualValues(t, target, g.Observe(0, 5), "a short wait is looked at again when it is late")
	assert.EqualValues(t, target+interval, g.Observe(0, 20), "a burst has a whole interval")
	return g
}

func TestAfterAnIntervalAWaiterGetsTwiceTheTarget(t *testing.T) {
	g := overloaded(t)
	g.Served(target)
	assert.EqualValues(t, 220, g.Observe(200, 210))
}

func TestOneShortWaitEndsTheOverload(t *testing.T) {
	g := overloaded(t)
	g.Served(target - 1)
	assert.EqualValues(t, 310, g.Observe(200, 210))
}

func TestOnlyAQueueThatStaysEmptyHasRecovered(t *testing.T) {
	g := overloaded(t)
	g.Emptied(195)
	g.Formed(200)
	assert.EqualValues(t, 220, g.Observe(200, 210))
	g.Emptied(280)
	g.Formed(300)
	assert.EqualValues(t, 410, g.Observe(300, 310))
}
