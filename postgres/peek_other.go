//go:build !unix

package postgres

import "net"

// readable cannot tell here, which leaves dead connections to Config.CheckAfterIdle.
func readable(net.Conn) bool { return false }
