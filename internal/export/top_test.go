package export

import (
	"cmp"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool"
)

func TestTrimKeepsTheHolderBesideItsWaitersAndSumsTheRest(t *testing.T) {
	all := map[string]Usage{
		"holder": {Open: 5, InUse: 5}, "idle": {Open: 9, Idle: 9}, "first": {Pending: 90}, "second": {Pending: 80}, "third": {Pending: 70},
	}
	assert.Equal(t, map[string]Usage{
		"holder": {Open: 5, InUse: 5}, "first": {Pending: 90}, other: {Open: 9, Idle: 9, Pending: 150},
	}, trim(all, 2, other, cmp.Compare))
}

func TestAPoolIsInOneFleetAtATime(t *testing.T) {
	pool := new(connectionpool.ConnectionPool)
	member, first := Enroll(pool, Fleet{Name: "a"})
	_, second := Enroll(pool, Fleet{Name: "b"})
	assert.Equal(t, []bool{true, false}, []bool{first, second})
	member.Update(func(f *Fleet) { f.Share = 3 })
	report, _ := FleetOf(pool)
	assert.Equal(t, Fleet{Name: "a", Share: 3}, report)
	member.End()
	_, enrolled := FleetOf(pool)
	assert.False(t, enrolled)
}
