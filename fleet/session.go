package fleet

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/connectionpool/connectionpool"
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
	numberMask = 1<<24 - 1
)

const (
	// A server that is only busy must not cost a member its share.
	answerTimeout = 5 * time.Second
	hangUpTimeout = time.Second
)

// A session is the control on PostgreSQL.
type session struct {
	config *pgx.ConnConfig
	class  int32
	budget int

	conn     *pgx.Conn
	readOnly string // as the server said at first
	demand   int
	// These name the latest session, which the server may keep after its link has failed.
	pid     int
	started time.Time
}

func newControl(config *pgx.ConnConfig, cfg Config) *session {
	if config.RuntimeParams["application_name"] == "" {
		config.RuntimeParams["application_name"] = "connectionpool fleet"
	}
	return &session{config: config, class: int32(crc32.ChecksumIEEE([]byte(cfg.Name))), budget: cfg.Budget}
}

func (s *session) open(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*answerTimeout)
	defer cancel()
	if s.conn, err = pgx.ConnectConfig(ctx, s.config.Copy()); err != nil {
		if connectErr, ok := errors.AsType[*pgconn.ConnectError](err); ok {
			connectErr.Config.Password = ""
		}
		if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == "53300" {
			err = fmt.Errorf("%w: %w", connectionpool.ErrServerFull, err)
		}
		return redact.Error(err, s.config.Password)
	}
	s.readOnly, s.demand = s.conn.PgConn().ParameterStatus("default_transaction_read_only"), 0

	if err = pgconfig.RefusePooler(ctx, s.conn.PgConn()); err == nil && s.pid != 0 {
		// If this is forbidden, the old locks last until the server gives up on the link.
		_, _ = s.conn.Exec(ctx, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = $1 AND backend_start = $2", s.pid, s.started)
	}
	var standby bool
	if err == nil {
		err = s.conn.QueryRow(ctx, `SELECT pid, backend_start, pg_is_in_recovery(), pg_advisory_lock_shared($1, $2)
			FROM pg_stat_get_activity(pg_backend_pid())`, s.class, budgetKind+s.budget).Scan(&s.pid, &s.started, &standby, nil)
	}
	if standby {
		err = errors.New("the server is a standby, where locks do not exclude the primary's: name the primary, or set target_session_attrs=primary")
	}
	if err != nil {
		s.close()
	}
	return err
}

func (s *session) read(ctx context.Context) (view, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	rows, _ := s.conn.Query(ctx, `SELECT pid, objid::int, database = (SELECT oid FROM pg_database WHERE datname = current_database())
		FROM pg_locks WHERE locktype = 'advisory' AND classid = $1 AND objsubid = 2 AND granted AND pid IS NOT NULL`, uint32(s.class))
	v := view{self: s.pid, slots: make(map[int]int), demand: make(map[int]int)}
	var holder, key int
	var here bool
	var discord error
	_, err := pgx.ForEachRow(rows, []any{&holder, &key, &here}, func() error {
		switch kind, number := key&^numberMask, key&numberMask; {
		case !here:
			discord = errors.New("another member's control session is in another database, where locks do not exclude ours")
		case kind == slotKind:
			v.slots[number] = holder
		case kind == demandKind:
			v.demand[holder] = max(v.demand[holder], number)
		case kind == budgetKind && number != s.budget:
			discord = fmt.Errorf("members disagree on the budget: this one has %d, and another %d", s.budget, number)
		}
		return nil
	})
	switch {
	case err != nil:
	case s.conn.PgConn().ParameterStatus("default_transaction_read_only") != s.readOnly:
		err = errors.New("the server's role has changed, as in a failover")
	case len(v.held()) == 0: // it is the newcomer that must go
		err = discord
	}
	return v, err
}

func (s *session) announce(ctx context.Context, demand int) error {
	err := s.exec(ctx, "SELECT pg_advisory_lock_shared($1, $2), CASE WHEN $3 THEN pg_advisory_unlock_shared($1, $4) END",
		s.class, demandKind+min(demand, numberMask), s.demand > 0, demandKind+s.demand)
	s.demand = min(demand, numberMask)
	return err
}

func (s *session) lock(ctx context.Context, slots []int, n int) (got int, err error) {
	if len(slots) == 0 {
		return 0, nil
	}
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	// The scan stops at the limit. If a server ever took more, the next round would free them.
	err = s.conn.QueryRow(ctx, "SELECT count(*) FROM (SELECT FROM unnest($2::int[]) slot WHERE pg_try_advisory_lock($1, slot) LIMIT $3) got",
		s.class, slots, n).Scan(&got)
	return got, err
}

func (s *session) unlock(ctx context.Context, slots []int) error {
	if len(slots) == 0 {
		return nil
	}
	return s.exec(ctx, "SELECT pg_advisory_unlock($1, slot) FROM unnest($2::int[]) slot", s.class, slots)
}

func (s *session) exec(ctx context.Context, query string, args ...any) error {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	_, err := s.conn.Exec(ctx, query, args...)
	return err
}

// pause listens to the server, so that the end of the session is known at once.
func (s *session) pause(ctx context.Context, d time.Duration) error {
	wait, cancel := context.WithTimeout(ctx, d)
	defer cancel()
	if err := s.conn.PgConn().WaitForNotification(wait); wait.Err() == nil || s.conn.IsClosed() {
		return err
	}
	return ctx.Err()
}

// close returns once the server has hung up, by when it has freed the locks.
func (s *session) close() {
	ctx, cancel := context.WithTimeout(context.Background(), hangUpTimeout)
	defer cancel()
	pg := s.conn.PgConn()
	if !pg.IsClosed() {
		_ = pg.Conn().SetDeadline(time.Now().Add(hangUpTimeout))
		if pg.Frontend().Send(&pgproto3.Terminate{}); pg.Frontend().Flush() == nil {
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
