package service

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"testing/fstest"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/postgres"
)

// Variable is the environment variable that holds a process's Job, as JSON.
const Variable = "CONNECTIONPOOL_TEST_SERVICE"

// A Job is what one process is started for.
type Job struct {
	Name     string
	Fleet    fleet.Config
	Admin    connectionpool.Auth
	Customer connectionpool.Details // for whom it keeps writing, if Acks is set
	Acks     string                 // the file to which it adds the reference of each order that it has stored
	Home     string                 // the file that has the connection string of the customers' server
}

// A Command is one line of a process's input. Each gets a line in answer.
type Command struct {
	Verb     string // count, migrate, move, suspend or resume
	Patience time.Duration
	Server   string                   // to move to
	Tenants  []connectionpool.Details // to migrate
	Script   string                   // the migration
}

type process struct {
	Job
	Service
	input          *json.Decoder
	home           atomic.Pointer[string]
	served, failed atomic.Int64
	resume         func()
}

// Run does the job in the environment, and obeys the commands on the standard input until that ends.
func Run() error {
	p := &process{input: json.NewDecoder(os.Stdin)}
	if err := json.Unmarshal([]byte(os.Getenv(Variable)), &p.Job); err != nil {
		return err
	}
	if err := p.start(context.Background()); err != nil {
		return err
	}
	if p.Acks != "" {
		acks, err := os.OpenFile(p.Acks, os.O_APPEND|os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		go p.write(p.Name+" one", acks)
		go p.write(p.Name+" two", acks)
	}
	for {
		var c Command
		if err := p.input.Decode(&c); err != nil {
			return err
		}
		if c.Verb == "count" {
			fmt.Println(p.served.Load(), p.failed.Load())
		} else {
			fmt.Printf("%q\n", fmt.Sprint(p.obey(c)))
		}
	}
}

func (p *process) start(ctx context.Context) error {
	dialer, err := postgres.NewDialer("", postgres.WithRoute(func(context.Context, connectionpool.Details) (postgres.Route, error) {
		return postgres.Route{ConnString: *p.home.Load()}, nil
	}))
	if err != nil {
		return err
	}
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 20})
	if err != nil {
		return err
	}
	p.Fleet.ConnString += " application_name=" + p.Name
	member, err := fleet.Join(ctx, pool, p.Fleet)
	if err != nil {
		return err
	}
	p.Service = Service{Pool: pool, Admin: p.Job.Admin, Pause: member.Pause, Suspend: member.Suspend}
	member.BeforeResume(p.reload)
	return p.reload(ctx, "")
}

func (p *process) reload(context.Context, string) error {
	home, err := os.ReadFile(p.Home)
	if err == nil {
		p.home.Store(new(string(home)))
	}
	return err
}

func (p *process) write(writer string, acks *os.File) {
	const insert = `WITH added AS (INSERT INTO orders (reference) VALUES ($1) RETURNING id) INSERT INTO items (order_id) SELECT id FROM added`
	for n := 0; ; n++ {
		reference := fmt.Sprint(writer, " ", n)
		if _, err := p.Pool.Exec(context.Background(), p.Customer.Auth, p.Customer.Database, insert, reference); err != nil {
			p.failed.Add(1)
		} else if _, err := fmt.Fprintln(acks, reference); err == nil {
			p.served.Add(1)
		}
		time.Sleep(5 * time.Millisecond)
	}
}

func (p *process) obey(c Command) (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), c.Patience)
	defer cancel()
	switch c.Verb {
	case "migrate":
		return p.Migrate(ctx, c.Tenants, fstest.MapFS{"1_first.sql": {Data: []byte(c.Script)}})
	case "move":
		m := Move{Name: p.Customer.Database, From: *p.home.Load(), To: c.Server}
		m.Verify = func(ctx context.Context) error {
			fmt.Println("verifying") // the test now makes trouble, and then sends any line
			return errors.Join(p.input.Decode(new(Command)), p.compare(ctx, m))
		}
		m.Switch = func(context.Context) error {
			return errors.Join(os.WriteFile(p.Home+".new", []byte(m.To), 0o600), os.Rename(p.Home+".new", p.Home))
		}
		return p.Move(ctx, m)
	case "suspend":
		p.resume, err = p.Suspend(ctx, p.Customer.Database)
	case "resume":
		p.resume()
	}
	return err
}

// compare fails unless both servers have the same rows.
func (p *process) compare(ctx context.Context, m Move) error {
	var digests [2]string
	for i, server := range []string{m.From, m.To} {
		config, err := pgx.ParseConfig(server)
		if err != nil {
			return err
		}
		config.User, config.Password, config.Database = p.Job.Admin.User, p.Job.Admin.Password, m.Name
		conn, err := pgx.ConnectConfig(ctx, config)
		if err != nil {
			return err
		}
		err = conn.QueryRow(ctx, `SELECT md5(coalesce(string_agg(r, '' ORDER BY r), '')) FROM (
			SELECT o::text FROM orders o UNION ALL SELECT i::text FROM items i UNION ALL SELECT h::text FROM history h) rows (r)`).Scan(&digests[i])
		if err := errors.Join(err, conn.Close(ctx)); err != nil {
			return err
		}
	}
	if digests[0] != digests[1] {
		return errors.New("the copies differ")
	}
	return nil
}
