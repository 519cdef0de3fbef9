package mysql

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool"
)

func TestOnlyTheLatestTenantsKindsAreRemembered(t *testing.T) {
	var s sharing
	var different fingerprint
	tenant := func(i int) connectionpool.Details { return connectionpool.Details{Database: strconv.Itoa(i)} }
	for i := range 2*mostKinds + 1 {
		s.remember(tenant(i), different)
	}
	assert.Equal(t, unsorted, s.kindOf(tenant(0)))
	assert.Equal(t, kindWith(different), s.kindOf(tenant(mostKinds)))
}
