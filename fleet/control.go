package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/pgconfig"
	"github.com/connectionpool/connectionpool/internal/redact"
)

// A lock's first key is the CRC-32 of the fleet's name, and its second is a kind
// plus a number. Members of different releases meet in a rolling deploy, so this
// layout cannot change.
const (
	slotKind   = 0 << 24 // exclusive: the right to one session
	demandKind = 1 << 24 // shared: how many connections its holder could use
	budgetKind = 2 << 24 // shared: the budget that its holder was given
	ableKind   = 3 << 24 // shared, with the number 0: its holder takes part in pauses; earlier releases look for it
	noticeKind = 4 << 24 // exclusive: its holder asks for a pause or a suspension, which has this number
	answerKind = 5 << 24 // shared: its holder has no connection for the notice of this number, and has not resumed
	recentKind = 6 << 24 // shared, with the number 0: its holder has lately seen a notice
	numberMask = 1<<24 - 1
)

const (
	// A server that is only busy must not cost a member its share.
	answerTimeout = 5 * time.Second
	hangUpTimeout = time.Second
)

// A postgresControl is the real control. Tests have one in memory.
type postgresControl struct {
	config *pgx.ConnConfig
	class  int32
	budget int

	conn          *pgx.Conn
	readOnly      string // as the server said at first
	demand        int
	woken, missed bool // what notifications have said since the last read
	// These name the latest session, which the server may keep after its link has failed.
	pid     int
	started time.Time
}

func newControl(config *pgx.ConnConfig, cfg Config) *postgresControl {
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = "connectionpool fleet"
	}
	c := &postgresControl{config: config, class: int32(crc32.ChecksumIEEE([]byte(cfg.Name))), budget: cfg.Budget}
	config.OnNotification = func(_ *pgconn.PgConn, n *pgconn.Notification) {
		c.woken, c.missed = true, c.missed || n.Payload == missedPayload
	}
	return c
}

func (c *postgresControl) open(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*answerTimeout)
	defer cancel()
	c.conn, err = pgx.ConnectConfig(ctx, c.config.Copy())
	if err != nil {
		return redact.Error(pgconfig.Classify(err, backend.ServerLimit{}), c.config.Password)
	}
	c.readOnly, c.demand = c.conn.PgConn().ParameterStatus("default_transaction_read_only"), 0
	if err = c.setUp(ctx); err != nil {
		c.close()
	}
	return err
}

func (c *postgresControl) setUp(ctx context.Context) error {
	if err := pgconfig.RefusePooler(ctx, c.conn.PgConn()); err != nil {
		return err
	}
	// Under a default role, the login could neither see nor end its own sessions. If ending the last
	// session is forbidden all the same, its locks last until the server gives up on the link.
	_ = c.exec(ctx, "SET ROLE NONE")
	_ = c.exec(ctx, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = $1 AND backend_start = $2", c.pid, c.started)
	var standby bool
	var lockTable int
	switch err := c.conn.QueryRow(ctx, `SELECT pid, backend_start, pg_is_in_recovery(), current_setting('max_locks_per_transaction')::bigint *
		(current_setting('max_connections')::int + current_setting('max_prepared_transactions')::int)
		FROM pg_stat_get_activity(pg_backend_pid())`).Scan(&c.pid, &c.started, &standby, &lockTable); {
	case err != nil:
		return err
	case standby:
		return errors.New("the server is a standby, where locks do not exclude the primary's: name the primary, or set target_session_attrs=primary")
	case c.budget > lockTable/2: // a full table would fail the statements of all of the server's clients
		return fmt.Errorf("a budget of %d needs over half of the server's %d locks: raise its max_locks_per_transaction", c.budget, lockTable)
	}
	return cmp.Or(c.mark(ctx, []int{ableKind, budgetKind + c.budget}, nil), c.exec(ctx, "LISTEN "+c.channel()))
}

func (c *postgresControl) read(ctx context.Context) (lockTable, error) {
	c.woken = false
	t := lockTable{self: c.pid, slots: make(map[int]int), demand: make(map[int]int), marks: make(map[int][]int)}
	var holder, key int
	var here bool
	var conflict error
	err := c.query(ctx, []any{&holder, &key, &here}, func() {
		switch kind, number := key&^numberMask, key&numberMask; {
		case !here:
			conflict = errors.New("another member's control session is in another database, where locks do not exclude ours")
		case kind == slotKind:
			t.slots[number] = holder
		case kind == demandKind:
			t.demand[holder] = max(t.demand[holder], number)
		case kind == budgetKind && number != c.budget:
			conflict = fmt.Errorf("members disagree on the budget: this one has %d, and another %d", c.budget, number)
		case kind == budgetKind:
			t.present = append(t.present, holder)
		default:
			t.marks[key] = append(t.marks[key], holder)
		}
	}, `SELECT pid, objid::int, database = (SELECT oid FROM pg_database WHERE datname = current_database())
		FROM pg_locks WHERE locktype = 'advisory' AND classid = $1 AND objsubid = 2 AND granted AND pid IS NOT NULL`, uint32(c.class))
	t.missed, c.missed = c.missed, false
	switch {
	case err != nil:
	case c.conn.PgConn().ParameterStatus("default_transaction_read_only") != c.readOnly:
		err = errors.New("the server's role has changed, as in a failover")
	case len(t.held()) == 0: // only a member that has no locks yet gives way in a conflict
		err = conflict
	}
	return t, err
}

func (c *postgresControl) announce(ctx context.Context, demand int) error {
	err := c.exec(ctx, "SELECT pg_advisory_lock_shared($1, $2), CASE WHEN $3 THEN pg_advisory_unlock_shared($1, $4) END",
		c.class, demandKind+min(demand, numberMask), c.demand > 0, demandKind+c.demand)
	c.demand = min(demand, numberMask)
	return err
}

func (c *postgresControl) lock(ctx context.Context, slots []int, n int) (got int, err error) {
	if len(slots) == 0 {
		return 0, nil
	}
	// The scan stops at the limit. If a server ever took more, the next round would free them.
	err = c.query(ctx, []any{&got}, nil,
		"SELECT count(*) FROM (SELECT FROM unnest($2::int[]) slot WHERE pg_try_advisory_lock($1, slot) LIMIT $3) got", c.class, slots, n)
	return got, err
}

func (c *postgresControl) unlock(ctx context.Context, slots []int) error {
	if len(slots) == 0 {
		return nil
	}
	return c.exec(ctx, "SELECT pg_advisory_unlock($1, slot) FROM unnest($2::int[]) slot", c.class, slots)
}

// query runs a statement, and scans each of its rows into dest before it calls each. Either may be nil.
func (c *postgresControl) query(ctx context.Context, dest []any, each func(), sql string, args ...any) error {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	rows, _ := c.conn.Query(ctx, sql, args...)
	for rows.Next() {
		if dest != nil && rows.Scan(dest...) == nil && each != nil {
			each()
		}
	}
	return rows.Err()
}

func (c *postgresControl) exec(ctx context.Context, sql string, args ...any) error {
	return c.query(ctx, nil, nil, sql, args...)
}

// wait listens to the server, so that a notice and the end of the session are known at once.
func (c *postgresControl) wait(ctx context.Context, d time.Duration) error {
	if c.woken {
		return nil
	}
	wait, cancel := context.WithTimeout(ctx, d)
	defer cancel()
	if err := c.conn.PgConn().WaitForNotification(wait); wait.Err() == nil || c.conn.IsClosed() {
		return err
	}
	return ctx.Err()
}

// close returns once the server has hung up, by when it has freed the locks.
func (c *postgresControl) close() {
	ctx, cancel := context.WithTimeout(context.Background(), hangUpTimeout)
	defer cancel()
	pg := c.conn.PgConn()
	if !pg.IsClosed() {
		_ = pg.Conn().SetDeadline(time.Now().Add(hangUpTimeout))
		pg.Frontend().Send(&pgproto3.Terminate{})
		if pg.Frontend().Flush() == nil {
			_, _ = io.Copy(io.Discard, pg.Conn())
		}
	}
	_ = pg.Close(ctx)
	select {
	case <-pg.CleanupDone():
	case <-ctx.Done():
		_ = pg.Conn().Close()
	}
}
