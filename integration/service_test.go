package integration

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool/integration/internal/service"
)

// A child is a program that a test has started. It is killed when the test ends.
type child struct {
	t      *testing.T
	cmd    *exec.Cmd
	input  io.WriteCloser
	stdout io.Reader
	ended  sync.Once
}

// startChild gives program its job as JSON, in the environment variable of that name.
func startChild[Job job | service.Job](t *testing.T, program, variable string, j Job) *child {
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

func startProcess(t *testing.T, program string, j service.Job) *process {
	c := startChild(t, program, service.Variable, j)
	p := &process{c, bufio.NewScanner(c.stdout)}
	p.count() // which it answers once it has joined
	return p
}

func (p *process) tell(o service.Command) { require.NoError(p.t, json.NewEncoder(p.input).Encode(o)) }

func (p *process) answer() string {
	require.True(p.t, p.output.Scan(), "the process has ended")
	return p.output.Text()
}

func (p *process) ask(o service.Command) string {
	p.tell(o)
	return p.answer()
}

func (p *process) count() (served, failed int) {
	_, err := fmt.Sscan(p.ask(service.Command{Verb: "count"}), &served, &failed)
	require.NoError(p.t, err)
	return served, failed
}
