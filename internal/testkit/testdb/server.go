// Package testdb starts throwaway database servers on loopback, from the
// binaries that are installed.
package testdb

import (
	"context"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"time"
)

var debianPackages = map[string]string{
	"initdb": "postgresql", "pg_basebackup": "postgresql", "pg_dump": "postgresql-client",
	"chromium": "chromium", "promtool": "prometheus",
	"pgbouncer": "pgbouncer", "mariadbd": "mariadb-server-core", "mariadb-install-db": "mariadb-server-core mariadb-client-core",
}

// Missing returns an error for each program that is not installed.
func Missing() (errs []error) {
	for _, name := range slices.Sorted(maps.Keys(debianPackages)) {
		if _, err := Find(name); err != nil {
			errs = append(errs, err)
		}
	}
	return errs
}

// Find looks for a program on PATH, and then where packages put it.
func Find(name string) (string, error) {
	if path, err := exec.LookPath(name); err == nil {
		return path, nil
	}
	for _, dir := range []string{"/usr/lib/postgresql/*/bin", "/usr/sbin", "/usr/pgsql-*/bin"} {
		if paths, _ := filepath.Glob(filepath.Join(dir, name)); len(paths) > 0 {
			return slices.Max(paths), nil
		}
	}
	return "", fmt.Errorf("%s is %w (on Debian: apt-get install %s)", name, ErrNotInstalled, debianPackages[name])
}

// A server is one process, with a folder and a port of its own.
type server struct {
	Port int
	Dir  string

	account string // runs it if we are root, which servers refuse to be
	argv    []string
	quit    os.Signal
	ready   func(context.Context) error
	process *os.Process
	exited  chan struct{}
}

func newServer(account string) (*server, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	dir, err := os.MkdirTemp("", "testdb-")
	return &server{Port: listener.Addr().(*net.TCPAddr).Port, Dir: dir, account: account}, err
}

// Addr returns the host and the port.
func (s *server) Addr() string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(s.Port)) }

func (s *server) write(name, text string) error {
	return os.WriteFile(filepath.Join(s.Dir, name), []byte(text), 0o600)
}

// command returns a command that runs as the server's account, to which it
// hands the files at the top of the server's folder.
func (s *server) command(argv ...string) (*exec.Cmd, error) {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir = s.Dir
	own, err := runAs(cmd, s.account)
	if err != nil {
		return nil, err
	}
	names, _ := fs.Glob(os.DirFS(s.Dir), "*")
	for _, name := range append(names, ".") {
		if err := own(filepath.Join(s.Dir, name)); err != nil {
			return nil, err
		}
	}
	return cmd, nil
}

func (s *server) setUp(argv ...string) error {
	cmd, err := s.command(argv...)
	if err != nil {
		return err
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", argv[0], err, out)
	}
	return nil
}

// launch starts the process, and returns when it answers.
func (s *server) launch() error {
	cmd, err := s.command(s.argv...)
	if err != nil {
		return err
	}
	log, err := os.Create(filepath.Join(s.Dir, "log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	s.process, s.exited = cmd.Process, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for {
		if err = s.ready(ctx); err == nil {
			return nil
		}
		select {
		case <-time.After(20 * time.Millisecond):
			continue
		case <-exited:
		case <-ctx.Done():
		}
		return fmt.Errorf("%s did not start: %w\n%s", s.argv[0], err, s.Log())
	}
}

// Log returns what the server has printed since it last started.
func (s *server) Log() string {
	out, _ := os.ReadFile(filepath.Join(s.Dir, "log"))
	return string(out)
}

func (s *server) halt() {
	if s.process != nil {
		_ = s.process.Signal(s.quit)
		<-s.exited
	}
}

// Restart stops the server abruptly, and starts it again with its data.
func (s *server) Restart() error { return s.RestartAround(func() {}) }

// RestartAround is Restart, and calls whileDown in between.
func (s *server) RestartAround(whileDown func()) error {
	s.halt()
	whileDown()
	return s.launch()
}

// Stop ends the server and removes its folder.
func (s *server) Stop() {
	s.halt()
	_ = os.RemoveAll(s.Dir)
}

// start runs the steps that bring s up, and cleans up if one fails.
func (s *server) start(steps ...func() error) error {
	for _, step := range append(steps, s.launch) {
		if err := step(); err != nil {
			s.Stop()
			return err
		}
	}
	return nil
}
