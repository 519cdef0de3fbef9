package main

import (
	"fmt"
	"time"
)

// The contenders that targets name.
const (
	thisPool       = "this pool"
	unpreparedPool = "this pool, unprepared"
	nativePool     = "this pool, postgres.DB"
	redialingPool  = "this pool, redialing"
	sharingPool    = "this pool, with shares"
	fleetOfPools   = "this pool, as a fleet"
	fixedCaps      = "this pool, caps of 10"
	pgxPool        = "pgxpool"
	batchingPgx    = "pgxpool, set_config in a batch"
	setThenQuery   = "sql.DB, SET and then the query"
	setInTx        = "sql.DB, set_config in a transaction"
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

// The workloads that targets name.
const (
	ordinaryDay   = "24 databases use 30% of cap 20"
	burst         = "1 tenant, a burst of overload"
	fewDatabases  = "10 databases, cap 20"
	manyDatabases = "100 databases, cap 20"
	fixedRate     = "100 databases, 3,000 a second"
	fromCold      = "100 databases, cap 500, from cold"
	distant       = "100 databases, distant server"
	rowSecurity   = "1000 tenants, row-level security"
	fourReplicas  = "4 processes, 40 connections"
)

func solo(call string, callers int) string     { return fmt.Sprintf("1 tenant, %s ×%d", call, callers) }
func schemas(n int) string                     { return fmt.Sprint(n, " schemas") }
func onMariaDB(callers int) string             { return fmt.Sprint("1 tenant on MariaDB ×", callers) }
func overhead(call string, callers int) string { return fmt.Sprintf("no-op %s ×%d", call, callers) }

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
			add(solo(name, callers), load{tenants: 1, callers: callers, warm: second / 2, length: 2 * second},
				s.pool(thisPool, "", 8, request(r)), s.perTenant(sqlDB, 1, 8, request(r)), s.native(8, request(r)), s.pgxpool(8, request(r)),
				behindBareManager(bareSQLDB, 8, s.perTenant(sqlDB, 1, 8, request(r))))
		}
	}
	add(burst, load{tenants: 1, rate: 1000, burst: 4000, deadline: second / 5, warm: 3 * second, length: burstLength + afterBurst},
		s.pool(thisPool, "", 20, slow), s.perTenant(sqlDB, 1, 20, slow), s.pgxpool(20, slow))

	add(ordinaryDay, load{tenants: 24, skew: 1.1, rate: 150, deadline: 5 * second, warm: 5 * second, length: 10 * second},
		s.pool(thisPool, "", 20, slower), s.arrivalOrder(20, slower))

	add(fewDatabases, load{tenants: 10, skew: 1.1, callers: 200, warm: 3 * second / 2, length: 5 * second / 2},
		s.pool(thisPool, "", 20, queryRow), warmed(s.perTenant(perTenant, 10, 3, queryRow), 3),
		s.pool(unpreparedPool, unprepared, 20, queryRow), s.pgBouncer(bouncer, 10, 20, 20), s.pgBouncer(splitBouncer, 10, 20, 2))

	crowd := load{tenants: 100, skew: 1.1, callers: 200, warm: 3 * second, length: 6 * second}
	add(manyDatabases, crowd,
		s.pool(thisPool, "", 20, queryRow), s.arrivalOrder(20, queryRow), warmed(s.perTenant(perTenant, 100, 3, queryRow), 3),
		s.pool(unpreparedPool, unprepared, 20, queryRow), s.pgBouncer(bouncer, 100, 20, 20), s.pgBouncer(splitBouncer, 100, 20, 1))

	add(fixedRate, load{tenants: 100, skew: 1.1, rate: 3000, deadline: 5 * second, length: 10 * second},
		s.pool(thisPool, "", 20, queryRow), s.arrivalOrder(20, queryRow),
		s.pool(unpreparedPool, unprepared, 20, queryRow), s.pgBouncer(bouncer, 100, 20, 20), s.pgBouncer(splitBouncer, 100, 20, 1))

	add(fromCold, load{tenants: 100, skew: 1.1, callers: 200, length: 8 * second},
		s.pool(thisPool, "", 500, queryRow), s.perTenant(perTenant, 100, 3, queryRow))

	shared := load{skew: 1.1, callers: 200, warm: 2 * second, length: 3 * second}
	for _, shared.tenants = range []int{100, 1000} {
		add(schemas(shared.tenants), shared,
			s.scoped(bySchema), s.setThenQuery(), s.redialing(), s.scopedNative(bySchema), s.batching("search_path"))
	}
	add(rowSecurity, shared, s.scoped(byRow), s.setInTx(), s.scopedNative(byRow), s.batching("app.tenant"))

	add(fourReplicas, load{tenants: 4, odds: []float64{7, 1, 1, 1}, callers: 200, warm: 10 * second, length: 4 * second},
		s.fleet(40), s.fixedCaps(10), s.behindBouncer(40))

	far := fake{dialTime: 50 * time.Millisecond, queryTime: time.Millisecond}
	add(distant, load{tenants: 100, rate: 200, deadline: 5 * second, warm: second, length: 8 * second}, far.pool(20), far.arrivalOrder(20))

	for _, callers := range []int{1, 8} {
		add(onMariaDB(callers), load{tenants: 1, callers: callers, warm: second / 2, length: second},
			s.mariaPool(8), s.mariaSQLDB(sqlDB, "", 8, false),
			s.mariaSQLDB("sql.DB, interpolateParams", "?interpolateParams=true", 8, false), s.mariaSQLDB("sql.Stmt held by hand", "", 8, true))
	}

	var noOp fake
	for _, callers := range []int{1, 64} {
		l := load{tenants: 1, callers: callers, untimed: true, warm: second / 5, length: second / 2}
		add(overhead("Acquire", callers), l, noOp.manager(thisManager, 8), noOp.puddle(8), behindBareManager(bare, 8, nothing))
		add(overhead("Exec", callers), l, noOp.pool(8), noOp.sharingPool(8), noOp.sqlDB(8))
	}
	for _, size := range scaleSizes {
		add(size.name(), load{tenants: size.tenants, callers: size.callers, untimed: true, warm: second, length: second},
			noOp.manager(thisManager, size.limit), noOp.puddle(size.limit))
	}

	vary := func(name string, limit int, r request, change func(*load)) {
		l := crowd
		l.warm, l.length = 2*second, 3*second
		change(&l)
		add("100 databases, "+name, l, s.pool(thisPool, "", limit, r), s.arrivalOrder(limit, r))
		all[len(all)-1].once = true
	}
	vary("even draw", 20, queryRow, func(l *load) { l.skew = 0 })
	vary("Zipf 2", 20, queryRow, func(l *load) { l.skew = 2 })
	vary("cap 1", 1, queryRow, func(*load) {})
	vary("cap 2", 2, queryRow, func(*load) {})
	vary("long transactions", 20, mixed, func(*load) {})
	vary("moving hot set", 20, queryRow, func(l *load) { l.shift = second })
	return all
}

type scaleSize struct{ tenants, limit, callers int }

func (s scaleSize) name() string {
	return fmt.Sprintf("no-op, %d tenants, cap %d ×%d", s.tenants, s.limit, s.callers)
}

// First with a slot for every tenant, then with tenants taking turns.
var scaleSizes = []scaleSize{
	{10, 10, 50}, {10, 10, 50_000}, {10_000, 10_000, 50_000},
	{10, 8, 50}, {1000, 8, 5000}, {10_000, 8, 50_000},
}
