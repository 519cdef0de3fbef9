package fair

import "time"

// These are all of the policy's tuning numbers. A "move" is the dial or the switch
// that takes a slot to another tenant, and its "cost" is how long one usually takes.
const (
	// recentUseWindow is how long a use of a connection, or of the pool, counts as recent. It is just
	// under the common timeout of a second, so a caller who waits for it to pass is still served.
	recentUseWindow = 900 * time.Millisecond

	// A move is overlong after overlongAfter, which few healthy ones are.
	overlongAfter = time.Second

	// An overlong dial may have been lost once it has taken lostAfterDials usual ones.
	lostAfterDials = 4

	// An average follows about its last averaged samples, so it soon shows a change.
	averaged = 4

	// A connection is often used if it usually rests for less than oftenUsedMoves between loans.
	// Taking it would cost two moves, since its owner would take another at once.
	oftenUsedMoves = 3
	// keptMoves is the one rest that ends that, however busy the connection was before.
	keptMoves = averaged * oftenUsedMoves

	// turnMoves is the length of a turn, in moves. At 2, a slot that keeps moving still
	// serves callers for two thirds of the time.
	turnMoves = 2

	// At most 1/movingDivisor of the cap may be moving when a connection that is wanted moves, so that
	// the rest go on serving.
	movingDivisor = 8

	// At most dialsAtOnce dials run, or 1/dialsDivisor of the cap if that is more. A server
	// with a large cap has the cores for more.
	dialsAtOnce  = 32
	dialsDivisor = 4

	// A tenant that has not been reached gets unansweredDials at once. One shows whether it
	// can be reached, and the other makes up for a first that is lost.
	unansweredDials = 2
	// It gets no second one for a first that is about to time out, since a back-off follows that.
	aboutToTimeOut = 100 * time.Millisecond

	// By default one tenant leaves 1/leftDivisor of the cap to the others. With a half, healthy tenants were
	// held back, and with a quarter, calls failed beside a tenant that hangs.
	leftDivisor = 3
	// A cap of smallCap or less has no such limit, since a few nested calls of one tenant need all of it.
	smallCap = 4

	// typicalDial stands in for the cost of a move until one has been measured. It is also the
	// longest that a tenant waits for its own dial before it starts more.
	typicalDial = 25 * time.Millisecond
	// Below leastCost, the timers that waits need would cost more than the moves that they save.
	leastCost = time.Millisecond

	// In the line for switches, a party's share is worked out as if at most mostRivals
	// parties waited. The largest of many ordinary tenants needs less than a third.
	mostRivals = 3

	// A cap that has been lowered keeps 1/reserveDivisor of itself as its reserve.
	reserveDivisor = 4
)
