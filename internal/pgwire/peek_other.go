//go:build !unix

package pgwire

import "net"

// Readable cannot tell here, which leaves dead connections to Config.CheckAfterIdle.
func Readable(net.Conn) bool { return false }
