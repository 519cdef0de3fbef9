package mysql

import (
	"context"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
)

// serverSQL tells apart the servers behind one address.
const serverSQL = "CONCAT(@@hostname, ':', @@port, ':', @@server_id)"

// A killer ends one session from another connection. It is never changed.
type killer struct {
	dialer     *Dialer
	tenant     *atomic.Pointer[connectionpool.Details]
	config     *mysql.Config
	id, server string
	opened     time.Time
}

// undoTimeout bounds the wait for the server to undo what a killed session did.
const undoTimeout = 10 * time.Second

// kill ends the session on the server, if the server lets the pool connect to say so, and
// waits for it to be gone: KILL only sets a flag.
func (k killer) kill() {
	ctx, cancel := context.WithTimeout(context.Background(), backend.CleanupTimeout)
	defer cancel()
	auth, err := k.dialer.router.Credentials.Login(ctx, *k.tenant.Load()) // a token may have expired
	if err != nil {
		return
	}
	config := k.config.Clone()
	config.User, config.Passwd, config.DBName = auth.User, auth.Password, ""
	raw, err := connect(ctx, config)
	if err != nil {
		return
	}
	defer raw.Close()

	// On another server, or after a restart, the id belongs to another session.
	age := time.Since(k.opened)
	server, err := queryRow(ctx, raw, "SELECT "+serverSQL)
	if err != nil || server[0] != k.server {
		return
	}
	status, err := queryRow(ctx, raw, "SHOW GLOBAL STATUS LIKE 'Uptime'")
	if err != nil {
		return
	}
	if uptime, err := strconv.ParseFloat(status[1], 64); err != nil || uptime+1 < age.Seconds() {
		return
	}
	if _, err := strconv.ParseUint(k.id, 10, 64); err != nil {
		return
	}
	if _, err := raw.ExecContext(ctx, "KILL CONNECTION "+k.id, nil); err != nil {
		return
	}

	ctx, cancel = context.WithTimeout(context.Background(), undoTimeout)
	defer cancel()
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		if _, err := queryRow(ctx, raw, "SELECT 'there' FROM information_schema.PROCESSLIST WHERE ID = "+k.id); err != nil {
			return
		}
		time.Sleep(pause)
	}
}
