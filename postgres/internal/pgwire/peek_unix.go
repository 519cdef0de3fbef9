//go:build unix

package pgwire

import (
	"errors"
	"net"
	"syscall"
)

// readable reports, without waiting, whether socket has data or has been closed.
func readable(socket net.Conn) bool {
	if secure, ok := socket.(interface{ NetConn() net.Conn }); ok { // a dial function may do its own TLS
		socket = secure.NetConn()
	}
	sys, ok := socket.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := sys.SyscallConn()
	if err != nil {
		return true
	}
	quiet := false
	// Control and not Read, whose lock pgx's background reader may hold.
	_ = raw.Control(func(fd uintptr) {
		var b [1]byte
		_, _, err := syscall.Recvfrom(int(fd), b[:], syscall.MSG_PEEK)
		quiet = errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EINTR)
	})
	return !quiet
}
