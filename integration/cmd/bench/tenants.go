package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

// measurePausesAndJobs measures what a tenant's move and a job over all tenants cost the others.
func (s *servers) measurePausesAndJobs() (string, error) {
	const members, visited = 10, 1000
	inForce, over, pauseErr := s.timePauses(members)
	alone, beside, evicted, jobErr := s.lightBesideEach(visited)
	return fmt.Sprintf(`
### Pauses and jobs

| What | Measured |
|---|--:|
| The longest of 20 pauses of a fleet of %d, with short calls: until it is in force | %s |
| The same: from resume until every member has served a call | %s |
| p99 of 10 light tenants, at 1 ms | %s |
| The same beside Each over %d databases, with 4 workers | %s |
| Connections evicted meanwhile | %d |
`, members, duration(inForce.Seconds()), duration(over.Seconds()), duration(alone), visited, duration(beside), evicted), errors.Join(pauseErr, jobErr)
}

func (s *servers) timePauses(members int) (inForce, over time.Duration, err error) {
	pg, err := s.postgres(1)
	if err != nil {
		return 0, 0, err
	}
	var callers sync.WaitGroup
	defer callers.Wait()
	ctx, db := context.Background(), tenants[0].Database
	var pools []*connectionpool.ConnectionPool
	var member *fleet.Member
	for range members {
		pool, err := newPostgresPool(pg.ConnString(), 10)
		if err != nil {
			return 0, 0, err
		}
		defer pool.Close()
		member, err = fleet.Join(ctx, pool, fleet.Config{Name: "pauses", Budget: 80, ConnString: testdb.PostgresDSN(pg.ConnString(), tenants[0])})
		if err != nil {
			return 0, 0, err
		}
		defer member.Close()
		pools = append(pools, pool)
		callers.Go(func() {
			for err := error(nil); err == nil; {
				_, err = pool.Exec(ctx, login, db, slow.query(), 1)
			}
		})
	}
	for range 20 {
		time.Sleep(130 * time.Millisecond)
		began := time.Now()
		resume, err := member.Pause(ctx, db)
		if err != nil {
			return 0, 0, err
		}
		inForce, began = max(inForce, time.Since(began)), time.Now()
		resume()
		for _, pool := range pools {
			if err := pool.Ping(ctx, login, db); err != nil {
				return 0, 0, err
			}
		}
		over = max(over, time.Since(began))
	}
	return inForce, over, nil
}

// lightBesideEach routes all that the job visits to one database, which spares the disk. Each still needs its own connection.
func (s *servers) lightBesideEach(visited int) (alone, beside float64, evicted int64, err error) {
	const light = 10
	l := load{tenants: light, rate: 200, deadline: 5 * second, lag: time.Millisecond, warm: 2 * second, length: 6 * second}
	var p99s [2][]float64
	for run := range 6 {
		withJob := run%2 == 1
		sample, err := l.run(s.onPostgres(thisPool, func(pg endpoint) (*client, error) {
			pool, err := newPostgresPool(pg.ConnString(), 20, postgres.WithRoute(func(context.Context, connectionpool.Details) (postgres.Route, error) {
				return postgres.Route{Database: tenants[0].Database}, nil
			}))
			c := clientOf(pool, pointQuery, queryRow)
			if err != nil || !withJob {
				return c, err
			}
			ctx, stop := context.WithCancel(context.Background())
			var job sync.WaitGroup
			job.Go(func() {
				time.Sleep(l.warm / 2)
				for ctx.Err() == nil {
					_ = pool.Each(ctx, tenants[light:light+visited], 4, func(ctx context.Context, d connectionpool.Details) error {
						return pool.QueryRow(ctx, d.Auth, d.Database, pointQuery, item()).Scan(new(string))
					})
				}
			})
			c.close = func() {
				stop()
				job.Wait()
				evicted += pool.Stats().Closed.Evicted
				_ = pool.Close()
			}
			return c, nil
		}), uint64(run/2))
		if err != nil {
			return 0, 0, 0, err
		}
		p99s[run%2] = append(p99s[run%2], sample.p99)
	}
	return median(p99s[0]), median(p99s[1]), evicted, nil
}
