package service

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/jackc/pgx/v5"
)

// A Move takes one customer's database to a server where SignUp has made an empty one.
type Move struct {
	Name     string
	From, To string                          // connection strings, with no login or database
	Verify   func(ctx context.Context) error // compares the two copies
	Switch   func(ctx context.Context) error // records the new server, where every process's reload finds it
}

// Move removes nothing. If it fails after the pause, the customer's calls may fail until its login may connect again.
func (s *Service) Move(ctx context.Context, m Move) error {
	resume, err := s.Pause(ctx, m.Name)
	if err != nil {
		return err
	}
	defer resume()
	if err := s.closeToWrites(ctx, m.From, m.Name); err != nil {
		return err
	}
	if err := s.copyDatabase(ctx, m); err != nil {
		return err
	}
	if err := m.Verify(ctx); err != nil {
		return err
	}
	return m.Switch(ctx)
}

// closeToWrites keeps the customer's login out of its database, and ends the sessions that it still has.
func (s *Service) closeToWrites(ctx context.Context, server, name string) error {
	quoted, err := quote(name)
	if err != nil {
		return err
	}
	config, err := pgx.ParseConfig(server)
	if err != nil {
		return err
	}
	config.User, config.Password, config.Database = s.Admin.User, s.Admin.Password, "postgres"
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return err
	}
	defer conn.Close(ctx) //nolint:errcheck // the statements have had their answers
	if _, err := conn.Exec(ctx, fmt.Sprintf("REVOKE CONNECT ON DATABASE %[1]s FROM %[1]s", quoted)); err != nil {
		return err
	}
	for left := true; left && err == nil; {
		err = conn.QueryRow(ctx, "SELECT count(pg_terminate_backend(pid)) > 0 FROM pg_stat_activity WHERE usename = $1", name).Scan(&left)
	}
	return err
}

// copyDatabase copies all or nothing. It fails if the new database has the tables already.
func (s *Service) copyDatabase(ctx context.Context, m Move) error {
	dir, err := os.MkdirTemp("", "move")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir) //nolint:errcheck // the move does not depend on it
	dump := filepath.Join(dir, "dump")
	for _, tool := range []*exec.Cmd{
		exec.CommandContext(ctx, "pg_dump", "--dbname", m.From, "--format", "custom", "--file", dump),
		exec.CommandContext(ctx, "pg_restore", "--dbname", m.To, "--single-transaction", dump),
	} {
		tool.Env = append(os.Environ(), "PGUSER="+s.Admin.User, "PGPASSWORD="+s.Admin.Password, "PGDATABASE="+m.Name)
		if output, err := tool.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w: %s", tool.Args[0], err, output)
		}
	}
	return nil
}
