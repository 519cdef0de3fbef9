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
	p99, evicted, jobErr := s.lightBesideEach(visited)
	return fmt.Sprintf(`
### Pauses and jobs

| What | Measured |
|---|--:|
| The longest of 20 pauses of a fleet of %d, with short calls: until it is in force | %s |
| The same: from resume until every member has served a call | %s |
| p99 of 10 light tenants, at 1 ms | %s |
| The same beside Each over %d databases, with 4 workers | %s |
| Connections evicted meanwhile | %d |
| That p99 with the job in a pool of its own | %s |
`, members, duration(inForce.Seconds()), duration(over.Seconds()),
		duration(p99[noJob]), visited, duration(p99[inTheirPool]), evicted, duration(p99[inAnotherPool])), errors.Join(pauseErr, jobErr)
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

// A jobPlace says where a job over all tenants runs while light tenants are measured.
type jobPlace int

const (
	noJob jobPlace = iota
	inTheirPool
	inAnotherPool // which shows what the job's dials cost the server, whatever the pool does
	jobPlaces
)

// lightBesideEach returns the light tenants' p99 for each place of the job, and how many connections their pool evicted while it ran there.
func (s *servers) lightBesideEach(visited int) (p99 [jobPlaces]float64, evicted int64, err error) {
	const light, runs = 10, 3
	l := load{tenants: light, rate: 200, deadline: 5 * second, lag: time.Millisecond, warm: 2 * second, length: 6 * second}
	var samples [jobPlaces][]float64
	for run := range uint64(runs) {
		for place := range jobPlaces {
			sample, err := l.run(s.onPostgres(thisPool, func(pg endpoint) (*client, error) {
				pool, err := newRoutedPool(pg)
				other, otherErr := newRoutedPool(pg)
				if err := errors.Join(err, otherErr); err != nil {
					return nil, err
				}
				jobsPool := [jobPlaces]*connectionpool.ConnectionPool{inTheirPool: pool, inAnotherPool: other}[place]
				stop := startJob(jobsPool, tenants[light:light+visited], l.warm/2)
				c := clientOf(pool, pointQuery, queryRow)
				c.close = func() {
					stop()
					if place == inTheirPool {
						evicted += pool.Stats().Closed.Evicted
					}
					_, _ = pool.Close(), other.Close()
				}
				return c, nil
			}), run)
			if err != nil {
				return p99, 0, err
			}
			samples[place] = append(samples[place], sample.p99)
		}
	}
	for place := range jobPlaces {
		p99[place] = median(samples[place])
	}
	return p99, evicted, nil
}

// newRoutedPool routes all tenants to one database, which spares the disk. Each still needs its own connection.
func newRoutedPool(pg endpoint) (*connectionpool.ConnectionPool, error) {
	return newPostgresPool(pg.ConnString(), 20, postgres.WithRoute(func(context.Context, connectionpool.Details) (postgres.Route, error) {
		return postgres.Route{Database: tenants[0].Database}, nil
	}))
}

// startJob visits all again and again, after a delay. It does nothing if pool is nil.
func startJob(pool *connectionpool.ConnectionPool, all []connectionpool.Details, delay time.Duration) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var job sync.WaitGroup
	job.Go(func() {
		time.Sleep(delay)
		for pool != nil && ctx.Err() == nil {
			_ = pool.Each(ctx, all, 4, func(ctx context.Context, d connectionpool.Details) error {
				return pool.QueryRow(ctx, d.Auth, d.Database, pointQuery, item()).Scan(new(string))
			})
		}
	})
	return func() {
		cancel()
		job.Wait()
	}
}
