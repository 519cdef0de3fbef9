//go:build !linux

package testdb

import "os/exec"

// runAs leaves cmd to run as we do.
func runAs(*exec.Cmd, string) (own func(path string) error, err error) {
	return func(string) error { return nil }, nil
}
