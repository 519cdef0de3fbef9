package main

import (
	"database/sql"
	"fmt"
	"time"

	"github.com/connectionpool/connectionpool"
)

// The contenders that comparisons name.
const (
	thisPool       = "this pool"
	unpreparedPool = "this pool, unprepared"
	nativePool     = "this pool, postgres.DB"
	sessionPool    = "this pool, WithScope"
	poolDB         = "this pool, DB"
	poolDBFunc     = "this pool, DBFunc"
	sharingPool    = "this pool, with shares"
	fleetOfPools   = "this pool, as a fleet"
	fixedCaps      = "this pool, caps of 10"
	switchingPool  = "this pool, WithSharedSessions"
	byUse          = "sql.DB and USE"
	thisManager    = "this pool's manager"
	pgxPool        = "pgxpool"
	batchingPgx    = "pgxpool's batch, unprepared"
	setLocal       = "pgxpool, BEGIN and SET LOCAL"
	preparedBatch  = "pgxpool's batch, prepared"
	sqlDB          = "sql.DB"
	perTenant      = "sql.DB per tenant, 3 each"
	puddlePool     = "puddle"
	arrivalOrder   = "arrival order"
	bouncer        = "PgBouncer, shared slots"
	splitBouncer   = "PgBouncer, slots split"
)

// The workloads that comparisons name.
const (
	oneCaller      = "1 tenant, 1 caller"
	manyCallers    = "1 tenant, 64 callers"
	handles        = "1 tenant, through a handle"
	slowReaders    = "1 tenant, 64 slow readers"
	nestedQueries  = "100 databases, queries in a rows loop"
	ordinaryDay    = "24 databases use 30% of cap 20"
	unevenDials    = "1,000 tenants, uneven dials"
	longStatements = "2 tenants, statements of 0.5 s"
	burst          = "1 tenant, a burst of overload"
	fewDatabases   = "10 databases, cap 20"
	manyDatabases  = "100 databases, cap 20"
	fixedRate      = "100 databases, 3,000 a second"
	fromCold       = "100 databases, cap 500, from cold"
	distant        = "100 databases, slow dials"
	fewSchemas     = "200 schemas"
	joins          = "200 schemas, a join"
	manyTexts      = "200 schemas, 50 texts"
	manySchemas    = "1,000 schemas"
	rowSecurity    = "1,000 tenants' rows"
	besideAFlood   = "a light tenant beside a flood"
	fourProcesses  = "4 processes, 40 connections"
)

func remote(workload string) string            { return workload + ", at 1 ms" }
func pooled(workload string) string            { return workload + ", behind PgBouncer" }
func onMariaDB(callers int) string             { return fmt.Sprint("1 tenant on MariaDB ×", callers) }
func mariaDatabases(n int) string              { return fmt.Sprint(n, " databases on MariaDB") }
func overhead(call string, callers int) string { return fmt.Sprintf("no-op %s ×%d", call, callers) }

// A workload is a load and those who face it.
type workload struct {
	name       string
	load       load
	contenders []contender
}

const second = time.Second

// workloads lists those with a network first.
func workloads(s *servers) (all []workload) {
	for _, w := range everyday(s, false) {
		w.name, w.load.lag, w.load.deadline = remote(w.name), time.Millisecond, 10*second
		all = append(all, w)
	}
	all = append(all, everyday(s, true)...)
	all = append(all, others(s)...)
	return append(all, withoutServer()...)
}

var sharedLoad = load{tenants: 1000, skew: 1.1, callers: 200, warm: 2 * second, length: 3 * second}

// everyday returns the workloads that run both across a network and on loopback.
func everyday(s *servers, withBouncers bool) []workload {
	solo := func(name string, callers int) workload {
		return workload{name, load{tenants: 1, callers: callers, warm: second / 2, length: 2 * second}, []contender{
			s.pool(thisPool, "", 8, queryRow), s.perTenant(sqlDB, 1, 8, queryRow), s.native(8, queryRow), s.pgxpool(8, queryRow),
		}}
	}
	databases := func(name string, n int, warm, length time.Duration, peers ...contender) workload {
		peers = append(peers, s.pool(thisPool, "", 20, queryRow), warmed(s.perTenant(perTenant, n, 3, queryRow), 3))
		if withBouncers {
			peers = append(peers, s.pool(unpreparedPool, unprepared, 20, queryRow), s.pgBouncer(bouncer, n, 20, 20), s.pgBouncer(splitBouncer, n, 20, max(20/n, 1)))
		}
		return workload{name, load{tenants: n, skew: 1.1, callers: 200, warm: warm, length: length}, peers}
	}
	scoped := func(name string, tenants int, l layout) workload {
		w := workload{name, sharedLoad, []contender{
			s.direct(thisPool, "", l.poolClient), s.direct(nativePool, "", l.nativeClient),
			s.direct(preparedBatch, "", l.batchClient), s.direct(sessionPool, "", l.sessionClient), s.direct(setLocal, "", l.transactionClient),
		}}
		w.load.tenants = tenants
		return w
	}
	twoHundred := func(name string, l layout) workload {
		w := workload{name, sharedLoad, []contender{s.direct(nativePool, "", l.nativeClient), s.direct(preparedBatch, "", l.batchClient)}}
		w.load.tenants, w.load.warm = joinedSchemas, 5*second
		return w
	}
	return []workload{
		solo(oneCaller, 1), solo(manyCallers, 64),
		databases(fewDatabases, 10, 3*second/2, 5*second/2),
		databases(manyDatabases, 100, 3*second, 6*second, s.arrivalOrder(20, queryRow)),
		twoHundred(fewSchemas, bySchema), twoHundred(joins, bySchema.with(joinQuery)), twoHundred(manyTexts, bySchema.with(fiftyTexts()...)),
		scoped(manySchemas, 1000, bySchema), scoped(rowSecurity, 1000, byRow),
		{
			besideAFlood, load{tenants: 2, odds: []float64{0, 1}, flood: true, callers: 200, rate: 200, deadline: 5 * second, warm: second, length: 4 * second},
			[]contender{s.direct(nativePool, "", byRow.nativeClient), s.direct(preparedBatch, "", byRow.batchClient)},
		},
	}
}

func others(s *servers) (all []workload) {
	add := func(name string, l load, contenders ...contender) { all = append(all, workload{name, l, contenders}) }
	behindBouncer := func(name string, l layout) {
		add(pooled(name), sharedLoad, s.pooled(thisPool, l.poolClient), s.pooled(nativePool, l.nativeClient), s.pooled(batchingPgx, l.batchClient))
	}
	behindBouncer(manySchemas, bySchema)
	behindBouncer(rowSecurity, byRow)

	add(handles, load{tenants: 1, callers: 64, warm: second / 2, length: 2 * second},
		s.view(poolDB, 8, func(p *connectionpool.ConnectionPool) *sql.DB { return p.DB(login, tenants[0].Database) }),
		s.view(poolDBFunc, 8, func(p *connectionpool.ConnectionPool) *sql.DB { return p.DBFunc(tenantIn) }))

	add(slowReaders, load{tenants: 1, callers: 64, warm: second, length: 3 * second},
		s.pool(thisPool, "", 8, slowReader), s.perTenant(sqlDB, 1, 8, slowReader), s.native(8, slowReader), s.pgxpool(8, slowReader))

	add(nestedQueries, load{tenants: 100, skew: 1.1, rate: 150, deadline: 5 * second, length: 6 * second}, s.pool(thisPool, "", 20, nested))

	add(burst, load{tenants: 1, rate: 1000, burst: 4000, deadline: second / 5, warm: 3 * second, length: burstLength + afterBurst},
		s.pool(thisPool, "", 20, slow), s.perTenant(sqlDB, 1, 20, slow), s.pgxpool(20, slow))

	add(ordinaryDay, load{tenants: 24, skew: 1.1, rate: 150, deadline: 5 * second, warm: 5 * second, length: 10 * second},
		s.pool(thisPool, "", 20, slower), s.arrivalOrder(20, slower))

	add(unevenDials, load{tenants: 1000, rate: 30, deadline: 5 * second, warm: 2 * second, length: 15 * second}, s.unevenlyDialed(20)...)

	add(longStatements, load{tenants: 2, rate: 26, deadline: 5 * second, warm: 2 * second, length: 15 * second},
		s.pool(thisPool, "", 20, slowest), s.arrivalOrder(20, slowest))

	add(fixedRate, load{tenants: 100, skew: 1.1, rate: 3000, deadline: 5 * second, length: 10 * second},
		s.pool(thisPool, "", 20, queryRow), s.pool(unpreparedPool, unprepared, 20, queryRow), s.pgBouncer(bouncer, 100, 20, 20))

	add(fromCold, load{tenants: 100, skew: 1.1, callers: 200, length: 8 * second},
		s.pool(thisPool, "", 500, queryRow), s.perTenant(perTenant, 100, 3, queryRow))

	add(fourProcesses, load{tenants: 4, odds: []float64{7, 1, 1, 1}, callers: 200, warm: 10 * second, length: 4 * second},
		s.fleet(40), s.fixedCaps(10), s.behindBouncer(40))

	for _, n := range []int{100, 500} {
		l := sharedLoad
		l.tenants = n
		add(mariaDatabases(n), l, s.mariaTenants()...)
		l.lag, l.deadline = time.Millisecond, 10*second
		add(remote(mariaDatabases(n)), l, s.mariaTenants()...)
	}

	for _, callers := range []int{1, 8} {
		add(onMariaDB(callers), load{tenants: 1, callers: callers, warm: second / 2, length: second},
			s.mariaPool(8), s.mariaSQLDB(sqlDB, "", 8, false),
			s.mariaSQLDB("sql.DB, interpolateParams", "?interpolateParams=true", 8, false), s.mariaSQLDB("sql.Stmt held by hand", "", 8, true))
	}
	return all
}

func withoutServer() (all []workload) {
	add := func(name string, l load, contenders ...contender) { all = append(all, workload{name, l, contenders}) }
	far := fake{dialTime: 50 * time.Millisecond, queryTime: time.Millisecond}
	add(distant, load{tenants: 100, rate: 200, deadline: 5 * second, warm: second, length: 8 * second}, far.pool(20), far.arrivalOrder(20))

	var noOp fake
	l := load{tenants: 1, callers: 64, untimed: true, warm: second / 5, length: second / 2}
	add(overhead("Acquire", 64), l, noOp.manager(thisManager, 8), noOp.puddle(8))
	add(overhead("Exec", 64), l, noOp.pool(8), noOp.sharingPool(8), noOp.sqlDB(8))
	for _, size := range scaleSizes {
		add(size.name(), load{tenants: size.tenants, callers: size.callers, untimed: true, warm: second, length: second}, noOp.manager(thisManager, size.limit))
	}
	return all
}

type scaleSize struct{ tenants, limit, callers int }

func (s scaleSize) name() string {
	return fmt.Sprintf("no-op, %d tenants, cap %d ×%d", s.tenants, s.limit, s.callers)
}

// First with a slot for every tenant, then with tenants taking turns.
var scaleSizes = []scaleSize{{10, 10, 50}, {10_000, 10_000, 50_000}, {10, 8, 50}, {10_000, 8, 50_000}}
