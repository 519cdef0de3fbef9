package main

import (
	"fmt"
	"time"
)

// The contenders that targets name.
const (
	thisPool       = "this pool"
	unpreparedPool = "this pool, unprepared"
	thisManager    = "this pool's manager"
	sqlDB          = "sql.DB"
	perTenant      = "sql.DB per tenant, 3 each"
	bare           = "bare manager"
	bareSQLDB      = "sql.DB behind a bare manager"
	puddlePool     = "puddle"
	arrivalOrder   = "arrival order"
	bouncer        = "PgBouncer, shared slots"
	splitBouncer   = "PgBouncer, slots split"
)

// A workload is a load and those who face it.
type workload struct {
	name       string
	load       load
	contenders []contender
	once       bool // it only explores, so one run will do
}

func workloads(s *servers) (all []workload) {
	add := func(name string, l load, contenders ...contender) {
		all = append(all, workload{name: name, load: l, contenders: contenders})
	}
	const second = time.Second

	for _, callers := range []int{1, 64} {
		for r, name := range []string{queryRow: "QueryRow", exec: "Exec"} {
			add(fmt.Sprintf("solo %s ×%d", name, callers), load{tenants: 1, callers: callers, warm: second / 2, length: second},
				s.pool(thisPool, "", 8, request(r)), s.perTenant(sqlDB, 1, 8, request(r)), s.pgxpool(8, request(r)),
				behindBareManager(bareSQLDB, 8, s.perTenant(sqlDB, 1, 8, request(r))))
		}
	}

	add("few", load{tenants: 10, skew: 1.1, callers: 200, warm: 3 * second / 2, length: 5 * second / 2},
		s.pool(thisPool, "", 20, queryRow), warmed(s.perTenant(perTenant, 10, 3, queryRow), 3),
		s.pool(unpreparedPool, unprepared, 20, queryRow), s.pgBouncer(bouncer, 10, 20, 20), s.pgBouncer(splitBouncer, 10, 20, 2))

	crowd := load{tenants: 100, skew: 1.1, callers: 200, warm: 3 * second, length: 6 * second}
	add("crowd", crowd,
		s.pool(thisPool, "", 20, queryRow), s.arrivalOrder(20, queryRow), warmed(s.perTenant(perTenant, 100, 3, queryRow), 3),
		s.pool(unpreparedPool, unprepared, 20, queryRow), s.pgBouncer(bouncer, 100, 20, 20), s.pgBouncer(splitBouncer, 100, 20, 1))

	add("rush", load{tenants: 100, skew: 1.1, rate: 3000, deadline: 5 * second, length: 10 * second},
		s.pool(thisPool, "", 20, queryRow), s.arrivalOrder(20, queryRow),
		s.pool(unpreparedPool, unprepared, 20, queryRow), s.pgBouncer(bouncer, 100, 20, 20), s.pgBouncer(splitBouncer, 100, 20, 1))

	far := fake{dialTime: 50 * time.Millisecond, queryTime: time.Millisecond}
	add("far", load{tenants: 100, rate: 200, deadline: 5 * second, warm: second, length: 8 * second}, far.pool(20), far.arrivalOrder(20))

	for _, callers := range []int{1, 8} {
		add(fmt.Sprint("MariaDB ×", callers), load{tenants: 1, callers: callers, warm: second / 2, length: second},
			s.mariaPool(8), s.mariaSQLDB(sqlDB, "", 8, false),
			s.mariaSQLDB("sql.DB, interpolateParams", "?interpolateParams=true", 8, false), s.mariaSQLDB("sql.Stmt held by hand", "", 8, true))
	}

	var noOp fake
	for _, callers := range []int{1, 64} {
		l := load{tenants: 1, callers: callers, untimed: true, warm: second / 5, length: second / 2}
		add(fmt.Sprint("overhead acquire ×", callers), l, noOp.manager(thisManager, 8), noOp.puddle(8), behindBareManager(bare, 8, nothing))
		add(fmt.Sprint("overhead Exec ×", callers), l, noOp.pool(8), noOp.sqlDB(8))
	}
	for _, size := range scaleSizes {
		add(size.name(), load{tenants: size.tenants, callers: size.callers, untimed: true, warm: second, length: second},
			noOp.manager(thisManager, size.limit), noOp.puddle(size.limit))
	}

	vary := func(name string, limit int, r request, change func(*load)) {
		l := crowd
		l.warm, l.length = 2*second, 3*second
		change(&l)
		add("crowd, "+name, l, s.pool(thisPool, "", limit, r), s.arrivalOrder(limit, r))
		all[len(all)-1].once = true
	}
	vary("even draw", 20, queryRow, func(l *load) { l.skew = 0 })
	vary("Zipf 2", 20, queryRow, func(l *load) { l.skew = 2 })
	vary("cap 1", 1, queryRow, func(*load) {})
	vary("cap 2", 2, queryRow, func(*load) {})
	vary("cap 500", 500, queryRow, func(l *load) { l.warm = 6 * second })
	vary("long transactions", 20, mixed, func(*load) {})
	vary("moving hot set", 20, queryRow, func(l *load) { l.shift = second })
	return all
}

type scaleSize struct{ tenants, limit, callers int }

func (s scaleSize) name() string {
	return fmt.Sprintf("scale %d tenants, cap %d ×%d", s.tenants, s.limit, s.callers)
}

// First with a slot for every tenant, then with tenants taking turns.
var scaleSizes = []scaleSize{
	{10, 10, 50}, {10, 10, 50_000}, {10_000, 10_000, 50_000},
	{10, 8, 50}, {1000, 8, 5000}, {10_000, 8, 50_000},
}
