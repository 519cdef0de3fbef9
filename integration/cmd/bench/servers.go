package main

import (
	"errors"
	"fmt"
	"log"
	"sync"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

// One role has every database, because PgBouncer can only cap a role.
var login = connectionpool.Auth{User: "bench", Password: "bench-password"}

var tenants = func() []connectionpool.Details {
	all := make([]connectionpool.Details, 10_000)
	for i := range all {
		all[i] = connectionpool.Details{Auth: login, Database: fmt.Sprint("tenant", i)}
	}
	return all
}()

// servers starts each server when a workload first needs it.
type servers struct {
	pg             *testdb.Postgres
	databases      int
	schemas        int
	maria          *testdb.MySQL
	mariaDatabases int
}

// postgres returns the cluster, with the databases of the first n tenants.
func (s *servers) postgres(n int) (*testdb.Postgres, error) {
	if s.pg == nil {
		log.Print("starting PostgreSQL")
		pg, err := testdb.StartPostgres("max_connections=700", "autovacuum=off")
		if err != nil {
			return nil, err
		}
		s.pg = pg
	}
	pg := s.pg
	for ; s.databases < n; s.databases++ {
		d := tenants[s.databases]
		if err := pg.Create(d); err != nil {
			return nil, err
		}
		if err := execOnce("pgx", testdb.PostgresDSN(pg.ConnString(), d),
			"CREATE TABLE items (id int PRIMARY KEY, name text)",
			"INSERT INTO items SELECT n, 'item ' || n FROM generate_series(1, 1000) n", "ANALYZE items"); err != nil {
			return nil, err
		}
	}
	return pg, nil
}

// mariaDB returns the server, with the databases of the first n tenants.
func (s *servers) mariaDB(n int) (*testdb.MySQL, error) {
	if s.maria == nil {
		log.Print("starting MariaDB")
		maria, err := testdb.StartMariaDB()
		if err != nil {
			return nil, err
		}
		s.maria = maria
	}
	for ; s.mariaDatabases < n; s.mariaDatabases++ {
		d := tenants[s.mariaDatabases]
		dsn, err := testdb.MySQLDSN(s.maria.DSN(), d)
		if err := errors.Join(err, s.maria.Create(d)); err != nil {
			return nil, err
		}
		if err := execOnce("mysql", dsn, "CREATE TABLE items (id int PRIMARY KEY, name varchar(20))",
			"INSERT INTO items SELECT seq, CONCAT('item ', seq) FROM seq_1_to_1000"); err != nil {
			return nil, err
		}
	}
	return s.maria, nil
}

func (s *servers) stop() {
	if s.pg != nil {
		s.pg.Stop()
	}
	if s.maria != nil {
		s.maria.Stop()
	}
}

// A postgresMeter asks the server, so it sees behind PgBouncer too.
type postgresMeter struct{ pg *testdb.Postgres }

func (m postgresMeter) start() func() (int, int, error) {
	var before, after, peak int
	const sessions = "SELECT sum(sessions) FROM pg_stat_database WHERE datname LIKE 'tenant%'"
	err := m.pg.Admin.QueryRow(sessions).Scan(&before)

	var sampler sync.WaitGroup
	done := make(chan struct{})
	sampler.Go(func() {
		for tick := time.Tick(100 * time.Millisecond); err == nil; {
			var open int
			open, err = m.open()
			peak = max(peak, open)
			select {
			case <-tick:
			case <-done:
				return
			}
		}
	})
	return func() (int, int, error) {
		close(done)
		sampler.Wait()
		err = errors.Join(err, m.pg.Admin.QueryRow(sessions).Scan(&after))
		return after - before, peak, err
	}
}

func (m postgresMeter) open() (n int, err error) {
	err = m.pg.Admin.QueryRow("SELECT count(*) FROM pg_stat_activity WHERE usename = $1", login.User).Scan(&n)
	return n, err
}

// settle waits for the last contender's sessions to end.
func (m postgresMeter) settle() error {
	for range 1000 {
		if n, err := m.open(); n == 0 {
			return err
		}
		time.Sleep(10 * time.Millisecond)
	}
	return errors.New("the last contender's sessions do not end")
}

type noMeter struct{}

func (noMeter) start() func() (int, int, error) { return func() (int, int, error) { return 0, 0, nil } }
