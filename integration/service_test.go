package integration

import (
	"bufio"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/internal/recipes"
	"github.com/connectionpool/connectionpool/internal/testkit/twoservers"
)

// With serviceEnv set, the test binary is one process of the service in package recipes.
const serviceEnv = "CONNECTIONPOOL_TEST_SERVICE"

// A serviceJob is what such a process does.
type serviceJob struct {
	recipes.Config
	Name   string
	Tenant string // that it keeps writing for, or ""
	Acks   string // the file to which it adds the id of each write that has succeeded
}

// An order is one line of its input. Each gets a line in answer, and a move gets two.
type order struct {
	Verb, Server string
	Patience     time.Duration
}

// tenantMigration notes which process has run it. It waits while the test holds the lock whose key is that process's id.
const tenantMigration = `-- +goose NO TRANSACTION
-- +goose Up
SELECT pg_advisory_xact_lock_shared(%[1]d);
CREATE TABLE IF NOT EXISTS runs (pid int);
INSERT INTO runs VALUES (%[1]d);
CREATE INDEX CONCURRENTLY ON runs (pid);`

func serviceMain(encoded string) error {
	var j serviceJob
	if err := json.Unmarshal([]byte(encoded), &j); err != nil {
		return err
	}
	j.Fleet.ConnString += " application_name=" + j.Name
	s, err := recipes.Start(context.Background(), j.Config)
	if err != nil {
		return err
	}
	var served, failed atomic.Int64
	if j.Tenant != "" {
		acks, err := os.OpenFile(j.Acks, os.O_APPEND|os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		for writer := range 2 {
			go func() {
				for n := 0; ; n++ {
					id := fmt.Sprint(j.Name, writer, "-", n)
					if _, err := s.Pool.Exec(context.Background(), j.App, j.Tenant, "INSERT INTO orders VALUES ($1, $2)", j.Tenant, id); err != nil {
						failed.Add(1)
					} else if _, err := fmt.Fprintln(acks, id); err == nil {
						served.Add(1)
					}
					time.Sleep(5 * time.Millisecond)
				}
			}()
		}
	}
	for input := json.NewDecoder(os.Stdin); ; {
		var o order
		if err := input.Decode(&o); err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(context.Background(), o.Patience)
		switch o.Verb {
		case "count":
			fmt.Println(served.Load(), failed.Load())
		case "migrate":
			fmt.Printf("%q\n", fmt.Sprint(s.MigrateAll(ctx, withGoose(files("1_runs.sql", fmt.Sprintf(tenantMigration, os.Getpid()))))))
		case "move":
			fmt.Printf("%q\n", fmt.Sprint(s.Move(ctx, j.Tenant, o.Server, func(ctx context.Context, db *sql.DB) error {
				fmt.Println("copying") // the old place is closed by now
				return errors.Join(input.Decode(new(order)), twoservers.Orders(j.Layout)(ctx, db))
			})))
		}
		cancel()
	}
}

// A child is a program that a test has started. It is killed when the test ends.
type child struct {
	t      *testing.T
	cmd    *exec.Cmd
	input  io.WriteCloser
	stdout io.Reader
	ended  sync.Once
}

// startChild gives program its job as JSON, in the environment variable of that name.
func startChild[Job job | serviceJob](t *testing.T, program, variable string, j Job) *child {
	encoded, err := json.Marshal(j)
	require.NoError(t, err)
	c := &child{t: t, cmd: exec.Command(program)}
	c.cmd.Env, c.cmd.Stderr = append(os.Environ(), variable+"="+string(encoded)), os.Stderr
	c.input, err = c.cmd.StdinPipe()
	require.NoError(t, err)
	c.stdout, err = c.cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, c.cmd.Start())
	t.Cleanup(c.kill)
	return c
}

func (c *child) kill() {
	c.ended.Do(func() {
		_ = c.cmd.Process.Kill()
		_ = c.cmd.Wait()
	})
}

// A process is a child that runs the service.
type process struct {
	*child
	output *bufio.Scanner
}

func startProcess(t *testing.T, program string, j serviceJob) *process {
	c := startChild(t, program, serviceEnv, j)
	p := &process{c, bufio.NewScanner(c.stdout)}
	p.count() // which it answers once it has joined
	return p
}

func (p *process) tell(o order) { require.NoError(p.t, json.NewEncoder(p.input).Encode(o)) }

func (p *process) answer() string {
	require.True(p.t, p.output.Scan(), "the process has ended")
	return p.output.Text()
}

func (p *process) ask(o order) string {
	p.tell(o)
	return p.answer()
}

func (p *process) count() (served, failed int) {
	_, err := fmt.Sscan(p.ask(order{Verb: "count"}), &served, &failed)
	require.NoError(p.t, err)
	return served, failed
}
