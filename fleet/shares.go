package fleet

import (
	"maps"
	"slices"
	"sort"
)

// held returns this member's own slots, in order.
func (t lockTable) held() (mine []int) {
	for slot, holder := range t.slots {
		if holder == t.self {
			mine = append(mine, slot)
		}
	}
	slices.Sort(mine)
	return mine
}

// claims returns the demand of each member, which means this one and whoever holds a slot.
// This member's own is left at 0.
func (t lockTable) claims() map[int]int {
	claims := make(map[int]int)
	for _, holder := range t.slots {
		claims[holder] = max(t.demand[holder], 1)
	}
	claims[t.self] = 0
	return claims
}

// keptFree returns how many slots are kept free. A newcomer must connect before it can
// ask for room, and a rolling deploy commonly starts a quarter of the members at once.
func keptFree(members, budget int) int {
	return max(0, min(1+(members+3)/4, max(budget/5, 1), budget-members*smallestBudget))
}

// room returns how many connections the members have between them.
func room(members, budget int) int { return budget - members - keptFree(members, budget) }

// unclaimed returns how many connections nobody claims.
func unclaimed(claims map[int]int, budget int) int {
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
	// The remainder goes to the members with the lowest ids. By demand, it would keep moving between them.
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
