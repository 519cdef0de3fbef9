package fleet

import (
	"cmp"
	"context"
	"fmt"
	"time"
)

// A notice asks all members to keep away from a database. It stands in the server's table of locks, so it
// ends with the session of the member that has posted it, and one that joins later can read it.
type notice struct {
	db      string
	suspend bool
}

// A notice is spelled out in shared locks, whose first key is the fleet's plus 1 plus the notice's number. Each second key has a
// position in its top byte, and three bytes of text. Position 0 has 1 for a suspension, and two bytes for the name's length.
const (
	bytesPerKey = 3
	longestName = 255 * bytesPerKey
)

func (n notice) keys() []int32 {
	text := append([]byte{0, byte(len(n.db) >> 8), byte(len(n.db))}, n.db+"\x00\x00"...)
	if n.suspend {
		text[0] = 1
	}
	keys := make([]int32, len(text)/bytesPerKey)
	for i := range keys {
		part := text[i*bytesPerKey:]
		keys[i] = int32(i)<<24 | int32(part[0])<<16 | int32(part[1])<<8 | int32(part[2])
	}
	return keys
}

// decodeNotice takes keys in any order, and reports whether they were all there.
func decodeNotice(keys []int32) (_ notice, whole bool) {
	text := make([]byte, bytesPerKey+longestName)
	for _, key := range keys {
		copy(text[int(uint32(key)>>24)*bytesPerKey:], []byte{byte(key >> 16), byte(key >> 8), byte(key)})
	}
	length := min(int(text[1])<<8|int(text[2]), longestName)
	n := notice{db: string(text[bytesPerKey:][:length]), suspend: text[0] == 1}
	return n, length > 0 && len(keys) == len(n.keys())
}

// missedPayload is that of a notification which tells all members that they may have missed a notice.
const missedPayload = "missed"

func (c *postgresControl) channel() string {
	return fmt.Sprintf("connectionpool_fleet_%08x", uint32(c.class))
}

func (c *postgresControl) classOf(number int) int32 { return c.class + 1 + int32(number) }

func (c *postgresControl) post(ctx context.Context, number int, n notice) (posted bool, err error) {
	// The text comes first, so that whoever sees the notice can read it.
	err = c.query(ctx, []any{&posted, nil}, nil, `SELECT CASE WHEN (SELECT bool_and(pg_try_advisory_lock_shared($1, key)) FROM unnest($2::int[]) key)
		THEN pg_try_advisory_lock($3, $4) ELSE false END, pg_notify($5, '')`, c.classOf(number), n.keys(), c.class, noticeKind+number, c.channel())
	if err == nil && !posted {
		err = c.withdraw(ctx, number, n)
	}
	return posted, err
}

func (c *postgresControl) withdraw(ctx context.Context, number int, n notice) error {
	return c.exec(ctx, `SELECT pg_advisory_unlock($3, $4), (SELECT count(pg_advisory_unlock_shared($1, key)) FROM unnest($2::int[]) key),
		pg_notify($5, '')`, c.classOf(number), n.keys(), c.class, noticeKind+number, c.channel())
}

func (c *postgresControl) readNotice(ctx context.Context, number, poster int) (_ notice, stands bool, err error) {
	var keys []int32
	err = c.query(ctx, []any{&keys}, nil, `SELECT array_agg(objid::int) FROM pg_locks
		WHERE locktype = 'advisory' AND classid = $1 AND objsubid = 2 AND pid = $2`, uint32(c.classOf(number)), poster)
	n, whole := decodeNotice(keys)
	return n, whole, err
}

func (c *postgresControl) expireAt(ctx context.Context, deadline time.Time) error {
	var timeout *string // NULL means the default
	if !deadline.IsZero() {
		timeout = new(fmt.Sprint(min(max(time.Until(deadline), 0)+hangUpTimeout, 24*time.Hour).Milliseconds()))
	}
	return c.exec(ctx, "SELECT set_config(name, $1, false) FROM pg_settings WHERE name = 'idle_session_timeout'", timeout) // which PostgreSQL 13 lacks
}

func (c *postgresControl) tellMissed(ctx context.Context) error {
	return c.exec(ctx, "SELECT pg_notify($1, $2)", c.channel(), missedPayload)
}

func (c *postgresControl) mark(ctx context.Context, add, remove []int) error {
	if len(add)+len(remove) == 0 {
		return nil
	}
	return c.exec(ctx, `SELECT (SELECT count(pg_advisory_lock_shared($1, key)) FROM unnest($2::int[]) key),
		(SELECT count(pg_advisory_unlock_shared($1, key)) FROM unnest($3::int[]) key)`, c.class, add, remove)
}

func (c *postgresControl) describe(ctx context.Context, member int) (string, error) {
	var application, host string
	err := c.query(ctx, []any{&application, &host}, nil, `SELECT coalesce(min(application_name), ''), coalesce(min(host(client_addr)), '')
		FROM pg_stat_activity WHERE pid = $1`, member)
	return fmt.Sprintf("%q at %s (control session %d)", application, cmp.Or(host, "an unknown host"), member), err
}
