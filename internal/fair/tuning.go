package fair

import "time"

// These are all of the policy's tuning numbers. A "move" is the dial or the switch
// that takes a slot to another tenant, and its "cost" is how long one usually takes.
const (
	// unusedAfter is how long a connection must be idle before anybody may take it. It is just
	// under the common timeout of a second, so a caller who waits for it is still served. Shorter
	// would let a tenant that hangs collect the connections of those who call a few times a second.
	unusedAfter = 900 * time.Millisecond

	// A slot is overlong once it has been busy for overlongAfter, which few healthy
	// statements are. It must also have been busy for overlongDials dial times, so that
	// a distant server does not make every dial look hung.
	overlongAfter = 200 * time.Millisecond
	overlongDials = 4

	// slowLoans is how many times overlongAfter a tenant's usual loan must last before
	// all of its slots count as tied up. It is above 1 because loans vary about their mean.
	slowLoans = 2

	// A tenant's usual loan is an average of about its last averagedLoans, so that it follows a change quickly.
	averagedLoans = 4

	// usualUnanswered is how many slots a tenant may have got since its last loan came back, and
	// still count as answering. Any tenant has one while it runs a statement.
	usualUnanswered = 1

	// harmless is how many tied-up slots are held against nobody. Two is what a tenant has when
	// it holds a transaction and makes a second call, or keeps two listeners.
	harmless = 2

	// A tenant with suspiciousOverlong overlong slots counts together with all others that may
	// be in trouble. One is a listener or a report, which healthy tenants have.
	suspiciousOverlong = 2

	// A tenant at half leaves others growthRoom times the slots that they have used lately.
	// At 1 they could keep what they have, but never grow.
	growthRoom = 2

	// steepness is the power by which protection grows with the taker's tied-up slots.
	// At 4, a taker that is halfway to its limit waits only a sixteenth of unusedAfter.
	steepness = 4

	// A tenant is known once it has finished loansToBeKnown loans, which is more than a
	// job makes on its visit to each tenant. It is also known once it has come back after
	// pauseToBeKnown, which is longer than such a job pauses between two statements.
	loansToBeKnown = 8
	pauseToBeKnown = 200 * time.Millisecond

	// rememberFor is how long a known tenant stays known after it has left.
	// Many healthy tenants call only once in a few minutes.
	rememberFor = 10 * time.Minute

	// A tenant with a long queue waits 1/patienceDivisor of a move's cost for a connection of its
	// own. That adds little to its wait, and saves the move if the queue was only a burst.
	patienceDivisor = 4

	// A connection is often used if it usually rests for less than oftenUsedMoves between loans.
	// Taking it would cost two moves, since its owner would take another at once.
	oftenUsedMoves = 3
	// Such a connection is left to its owner until it has rested for keptMoves, four times as long.
	keptMoves = 12
	// A connection that has just arrived is taken to rest for firstRestMoves, so that it takes
	// about six loans in quick succession to count as often used.
	firstRestMoves = 16

	// turnMoves is the length of a turn, in moves. At 2, a slot that keeps moving still
	// serves callers for two thirds of the time.
	turnMoves = 2

	// A tenant with no connection leaves an idle one to its owner for 1/pauseDivisor of a move's cost.
	// At 1, slots that keep moving would stand idle for half of the time, and a line would not clear.
	pauseDivisor = 2

	// A tenant is stuck once its callers have waited a turn and stuckLoans of its usual
	// loans. Few loans last four times the mean.
	stuckLoans = 4

	// At most 1/movingDivisor of the cap may be moving when a connection that is wanted moves, so that
	// the rest go on serving. That does not protect an owner of more than half, or the few slots
	// that it left to others would always be moving, and it would never give up more.
	movingDivisor = 8

	// dialsPerConnection is how many dials a known tenant may run for each connection that it has.
	// At 4 it grows from one connection to 25 in two dial times.
	dialsPerConnection = 4

	// longestSwitchWait is how long a caller relies on switches that keep going to others.
	longestSwitchWait = time.Second

	// In the line for switches, a party's share is worked out as if at most mostRivals
	// parties waited. The largest of many ordinary tenants needs less than a third.
	mostRivals = 3

	// A cap that has been lowered keeps 1/reserveDivisor of itself as its reserve.
	reserveDivisor = 4

	// firstCost stands in for the cost of a move until one has been measured.
	firstCost = 10 * time.Millisecond
	// Below leastCost, the timers that waits need would cost more than the moves that they save.
	leastCost = time.Millisecond

	// heaviest bounds a weight, so that weights can be multiplied without overflow.
	heaviest = 1 << 16
)
