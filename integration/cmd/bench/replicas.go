package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/rpc"
	"os"
	osexec "os/exec"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

// With replicaEnv set, this program is one process of a service. It runs the
// statements that its parent sends, until its input ends.
const replicaEnv = "CONNECTIONPOOL_BENCH_REPLICA"

type replicaConfig struct {
	ConnString string
	Cap        int
	Fleet      fleet.Config // unless its name is empty
}

type pipes struct {
	io.Reader
	io.WriteCloser
}

type replica struct {
	pool *connectionpool.ConnectionPool
}

func (r replica) Exec(statement string, _ *bool) error {
	_, err := r.pool.Exec(context.Background(), login, tenants[0].Database, statement)
	return err
}

func runReplica() error {
	var cfg replicaConfig
	if err := json.Unmarshal([]byte(os.Getenv(replicaEnv)), &cfg); err != nil {
		return err
	}
	pool, err := newPostgresPool(cfg.ConnString, cfg.Cap)
	if err != nil {
		return err
	}
	defer pool.Close()
	if cfg.Fleet.Name != "" {
		member, err := fleet.Join(context.Background(), pool, cfg.Fleet)
		if err != nil {
			return err
		}
		defer member.Close()
	}
	if err := rpc.RegisterName("replica", replica{pool}); err != nil {
		return err
	}
	rpc.ServeConn(pipes{os.Stdin, os.Stdout})
	return nil
}

// replicasClient starts four processes, which stand where the load has tenants.
func replicasClient(cfg replicaConfig) (*client, error) {
	encoded, encodeErr := json.Marshal(cfg)
	self, selfErr := os.Executable()
	if err := errors.Join(encodeErr, selfErr); err != nil {
		return nil, err
	}
	var (
		processes []*osexec.Cmd
		lines     []*rpc.Client
	)
	c := &client{close: func() {
		for i, process := range processes {
			_ = lines[i].Close()
			_ = process.Wait()
		}
	}, do: func(_ context.Context, process int) error {
		return lines[process].Call("replica.Exec", "SELECT pg_sleep(0.005)", nil)
	}}
	for range 4 {
		process := osexec.Command(self)
		process.Env, process.Stderr = append(os.Environ(), replicaEnv+"="+string(encoded)), os.Stderr
		input, inputErr := process.StdinPipe()
		output, outputErr := process.StdoutPipe()
		if err := errors.Join(inputErr, outputErr, process.Start()); err != nil {
			c.close()
			return nil, err
		}
		processes, lines = append(processes, process), append(lines, rpc.NewClient(pipes{output, input}))
	}
	return c, nil
}

func (s *servers) fleet(budget int) contender {
	return s.onPostgres(fleetOfPools, func(pg endpoint) (*client, error) {
		return replicasClient(replicaConfig{pg.ConnString(), budget,
			fleet.Config{Name: "bench", Budget: budget, ConnString: testdb.PostgresDSN(pg.ConnString(), tenants[0])}})
	})
}

func (s *servers) fixedCaps(each int) contender {
	return s.onPostgres(fixedCaps, func(pg endpoint) (*client, error) {
		return replicasClient(replicaConfig{ConnString: pg.ConnString(), Cap: each})
	})
}

func (s *servers) behindBouncer(budget int) contender {
	return s.onPostgres(bouncer, func(pg endpoint) (*client, error) {
		return throughBouncer(pg, budget, budget, func(connString string) (*client, error) {
			return replicasClient(replicaConfig{ConnString: connString, Cap: 2 * budget})
		})
	})
}
