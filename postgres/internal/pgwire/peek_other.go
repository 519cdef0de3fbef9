//go:build !unix

package pgwire

import "net"

// readable cannot tell here, which leaves dead connections to Config.CheckAfterIdle.
func readable(net.Conn) bool { return false }
