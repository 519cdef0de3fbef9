package export

import (
	"cmp"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestTrimKeepsTheHolderBesideItsWaitersAndSumsTheRest(t *testing.T) {
	all := map[string]Usage{
		"holder": {Open: 5, InUse: 5}, "idle": {Open: 9, Idle: 9}, "first": {Pending: 90}, "second": {Pending: 80}, "third": {Pending: 70},
	}
	assert.Equal(t, map[string]Usage{
		"holder": {Open: 5, InUse: 5}, "first": {Pending: 90}, other: {Open: 9, Idle: 9, Pending: 150},
	}, trim(all, 2, other, cmp.Compare))
}
