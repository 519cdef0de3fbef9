package testdb

import (
	"errors"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"syscall"
)

// runAs has cmd run as account if we are root, and returns a function that
// gives a file to whoever runs it. A server also ends if a test is killed.
func runAs(cmd *exec.Cmd, account string) (own func(path string) error, err error) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	if os.Geteuid() != 0 {
		return func(string) error { return nil }, nil
	}
	u, err := user.Lookup(account)
	if err != nil { // a package with only the server's programs makes no account
		u, err = user.Lookup("nobody")
	}
	if err != nil {
		return nil, err
	}
	uid, uidErr := strconv.Atoi(u.Uid)
	gid, gidErr := strconv.Atoi(u.Gid)
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return func(path string) error { return os.Lchown(path, uid, gid) }, errors.Join(uidErr, gidErr)
}
