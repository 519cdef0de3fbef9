package fleet

import (
	"maps"
	"slices"
	"sort"
)

// held returns the viewer's own slots, in order.
func (v view) held() (mine []int) {
	for slot, holder := range v.slots {
		if holder == v.self {
			mine = append(mine, slot)
		}
	}
	slices.Sort(mine)
	return mine
}

// claims returns the demand of each member, which is the viewer and whoever holds a slot.
// The viewer's own is left at 0.
func (v view) claims() map[int]int {
	claims := make(map[int]int)
	for _, holder := range v.slots {
		claims[holder] = max(v.demand[holder], 1)
	}
	claims[v.self] = 0
	return claims
}

// door returns how many slots are kept free. A newcomer must connect before it can
// ask for room, and a rolling deploy commonly starts a quarter of the members at once.
func door(members, budget int) int {
	return max(0, min(1+(members+3)/4, max(budget/5, 1), budget-members*smallestBudget))
}

// room returns how many connections the members have between them.
func room(members, budget int) int { return budget - members - door(members, budget) }

// spare returns how many connections nobody claims.
func spare(claims map[int]int, budget int) int {
	left := room(len(claims), budget)
	for _, claim := range claims {
		left -= claim
	}
	return left
}

// share returns how many connections self may have. Every member works out the
// same max-min division: a level that all have at most, as high as the budget allows.
func share(claims map[int]int, self, budget int) int {
	room := room(len(claims), budget)
	upTo := func(level int) (sum int) {
		for _, claim := range claims {
			sum += min(claim, level)
		}
		return sum
	}
	level := sort.Search(budget, func(level int) bool { return upTo(level+1) > room })
	// What is left goes by id and not by demand, so that it stays where it is.
	left := room - upTo(level)
	for _, member := range slices.Sorted(maps.Keys(claims)) {
		if member < self && claims[member] > level {
			left--
		}
	}
	if left > 0 {
		level++
	}
	return max(1, min(claims[self], level))
}
