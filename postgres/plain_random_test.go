package postgres_test

// Drawn calls of several tenants give what they give on plain pgx, where each tenant has a
// connection of its own with its scope in the connection string. The two run on twin databases.

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
	"github.com/connectionpool/connectionpool/postgres"
)

// Tenants a and b have schemas whose columns differ, x and y have rows, and only a and x may use the schema secret.
const twinSchema = `DROP SCHEMA IF EXISTS a, b, public, secret CASCADE; CREATE SCHEMA a; CREATE SCHEMA b; CREATE SCHEMA public; CREATE SCHEMA secret;
	CREATE TABLE a.items (tenant text DEFAULT 'a', id int UNIQUE DEFERRABLE INITIALLY DEFERRED, price real);
	CREATE TABLE b.items (tenant text DEFAULT 'b', id int8 UNIQUE DEFERRABLE INITIALLY DEFERRED, price float8, note text);
	CREATE TABLE public.items (tenant text DEFAULT nullif(current_setting('app.tenant', true), ''), id int, price numeric, UNIQUE (tenant, id) DEFERRABLE INITIALLY DEFERRED);
	ALTER TABLE public.items ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
	CREATE POLICY own ON public.items USING (tenant = current_setting('app.tenant', true));
	CREATE TABLE public.counter AS SELECT 0 AS n;
	CREATE FUNCTION public.run(text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE $1; END';
	CREATE FUNCTION secret.payroll() RETURNS int LANGUAGE sql AS 'SELECT 7';
	CREATE FUNCTION public.warn() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE WARNING 'row %% of %%', NEW.id, NEW.tenant; RETURN NULL; END $$;
	CREATE CONSTRAINT TRIGGER late AFTER INSERT ON a.items INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION public.warn();
	CREATE TRIGGER early AFTER INSERT ON public.items FOR EACH ROW EXECUTE FUNCTION public.warn();
	GRANT USAGE ON SCHEMA a, b, public TO public; GRANT ALL ON ALL TABLES IN SCHEMA a, b, public TO public; GRANT USAGE ON SCHEMA secret TO %s`

// twinValues are sent as a type, and read back in several forms.
var twinValues = []struct {
	sqlType string
	value   any
}{
	{"int2", 7}, {"int8", int64(1) << 40}, {"int4", "12"}, {"int4", 1 << 40}, {"float8", 0.1}, {"real", 0.123456789}, {"numeric", "1.50"},
	{"text", "o'neil\\ é"}, {"text", nil}, {"text", 5}, {"bool", true}, {"bytea", []byte{0, 255}}, {"bytea", "text"},
	{"uuid", "6ba7b810-9dad-11d1-80b4-00c04fd430c8"}, {"jsonb", true}, {"jsonb", `{"a": 1}`}, {"json", map[string]int{"a": 1}},
	{"date", "2024-02-29"}, {"timestamptz", time.Date(2024, 2, 29, 23, 0, 0, 0, time.UTC)}, {"timestamp", "2024-02-29 23:00"},
	{"interval", 90 * time.Minute}, {"int4[]", []int32{1, 2}}, {"text[]", []string{"a,b", ""}}, {"inet", netip.MustParseAddr("10.0.0.1")},
}

// A twin is one side of the comparison.
type twin struct {
	program
	pooled, seesInsideFunctions bool
	writer                      dialertest.Tenant // another client of its database
	pgx                         func(tenant string) querier
	sql                         func(tenant string) *sql.DB
	// migrate runs a statement from outside the pool, by its WithDB, or under a pause.
	migrate func(how, statement string)
	redial  func()
	forget  func(tenant string) // makes a plain connection as good as a new one
}

// noteOutcome keeps what a caller can act on. An error's words may have the pool's advice around them.
func (w *twin) noteOutcome(err error, values ...any) {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		w.note(pgErr.Code, pgErr.Message, pgErr.Position)
	} else if err != nil {
		w.note("fails")
	} else {
		w.note(values...)
	}
}

func (w *twin) watchNotices(config *pgx.ConnConfig) {
	config.OnNotice = func(_ *pgconn.PgConn, n *pgconn.Notice) { w.note("notice", n.Code, n.Message) }
}

func (w *twin) query(on querier, query string, args ...any) {
	rows, _ := on.Query(w.ctx, query, args...)
	values, err := pgx.CollectRows(rows, pgx.RowToMap)
	w.noteOutcome(err, fmt.Sprintf("%#v", values))
}

func (w *twin) exec(on querier, query string, args ...any) {
	tag, err := on.Exec(w.ctx, query, args...)
	w.noteOutcome(err, tag)
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func (w *twin) call(on querier, depth int) {
	r, ctx := w.random, w.ctx
	id := r.IntN(12)
	switch kind := r.IntN(13 - 2*(depth/2)); kind {
	case 0:
		w.exec(on, "INSERT INTO items (id, price) VALUES ($1, $2)", id, 0.123456789)
	case 1:
		w.exec(on, fmt.Sprintf("DELETE FROM items WHERE id %% 4 = %d", id%4))
	case 2:
		w.query(on, "SELECT tenant, id, price::text, 60 / (id - $1) AS ratio FROM items ORDER BY id", id+6)
	case 3, 4:
		v := pick(r, twinValues...)
		into := pick[any](r, new(any), new(string), new([]byte))
		err := on.QueryRow(ctx, "SELECT $1::"+v.sqlType, v.value).Scan(into)
		w.noteOutcome(err, v.sqlType, fmt.Sprint(reflect.ValueOf(into).Elem()))
	case 5:
		b := batchOf(false, "SELECT count(*) FROM items")
		b.Queue("INSERT INTO items (id, price) VALUES ($1, $2)", id, 0.123456789)
		b.Queue("UPDATE items SET id = id + 1 WHERE id = $1", r.IntN(12))
		w.noteOutcome(on.SendBatch(ctx, b).Close())
	case 6:
		n, err := on.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id", "price"}, pgx.CopyFromRows([][]any{{id, 0.123456789}}))
		w.noteOutcome(err, n)
	case 7:
		// Behind a pooler an empty statement fails in a transaction that has failed, as any other does.
		w.exec(on, pick(r, "SELECT nonsense", "LOCK TABLE items", "SAVEPOINT s", "DO 'BEGIN RAISE NOTICE ''hello''; END'", map[bool]string{true: "SELECT"}[w.pooled && depth > 0]))
	case 8:
		w.query(on, pick(r, "SELECT secret.payroll()", "SELECT array_agg(row(id, tenant) ORDER BY id) FROM items", "SELECT '2024-02-29'::date::text"))
	case 9:
		w.query(on, `SELECT current_user, current_schemas(false), nullif(current_setting('app.tenant', true), '') AS tenant,
			current_setting('work_mem') AS memory, nullif(current_setting('app.region', true), '') AS region`)
	case 10:
		w.query(on, "SELECT * FROM items WHERE id > $1 ORDER BY id", id)
	default:
		w.transaction(on, depth)
	}
}

func (w *twin) transaction(on querier, depth int) {
	r := w.random
	tx, err := on.Begin(w.ctx)
	if w.noteOutcome(err); err != nil {
		return
	}
	if depth == 0 && r.IntN(2) == 0 {
		// The snapshot is taken by the first statement that reads, and no sooner.
		w.exec(tx, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
		w.exec(tx, "LOCK TABLE items IN ROW SHARE MODE")
		for range 2 {
			w.writer.Do("UPDATE counter SET n = n + 1")
			w.query(tx, "SELECT n FROM public.counter")
		}
	}
	for range r.IntN(4) {
		if r.IntN(6) == 0 {
			w.exec(tx, pick(r, "SET LOCAL work_mem = '9MB'", "SET LOCAL ROLE NONE", "SET LOCAL app.tenant = 'y'"))
		}
		w.call(tx, depth+1)
	}
	w.noteOutcome(pick(r, tx.Commit, tx.Commit, tx.Rollback)(w.ctx))
}

// useOwnObject makes a temporary table or a cursor whose name has had other types before.
func (w *twin) useOwnObject(tenant string) {
	r, on := w.random, w.pgx(tenant)
	w.forget(tenant)
	defer w.forget(tenant)
	tx, err := on.Begin(w.ctx)
	if w.noteOutcome(err); err != nil {
		return
	}
	sqlType := pick(r, "int8", "float8", "numeric")
	made := pick(r, "DECLARE c CURSOR FOR SELECT 19.99::%s", "CREATE TEMP TABLE items (id int, price %s) ON COMMIT DROP",
		"CREATE TEMP TABLE items ON COMMIT DROP AS SELECT 1 AS id, 1::%s AS price")
	if r.IntN(2) == 0 && w.seesInsideFunctions {
		w.exec(tx, "SELECT public.run($1)", fmt.Sprintf(made, sqlType))
	} else {
		w.exec(tx, fmt.Sprintf(made, sqlType))
	}
	if strings.HasPrefix(made, "DECLARE") {
		w.query(tx, "FETCH c")
	} else {
		w.exec(tx, "INSERT INTO items (id, price) VALUES ($1, $2)", 0, 19.99)
		w.query(tx, "SELECT * FROM items WHERE id > $1 ORDER BY id", -1)
	}
	w.noteOutcome(pick(r, tx.Commit, tx.Rollback)(w.ctx))
}

// sqlCall goes through database/sql.
func (w *twin) sqlCall(db *sql.DB) {
	r, ctx := w.random, w.ctx
	var got any
	switch v := pick(r, twinValues...); r.IntN(4) {
	case 0:
		err := db.QueryRowContext(ctx, "SELECT $1::"+v.sqlType, v.value).Scan(&got)
		w.noteOutcome(err, got)
	case 1:
		stmt, err := db.PrepareContext(ctx, "SELECT concat(string_agg(tenant || id || price, ' ' ORDER BY id)) FROM items WHERE id > $1")
		if err == nil {
			err = errors.Join(stmt.QueryRowContext(ctx, r.IntN(12)).Scan(&got), stmt.Close())
		}
		w.noteOutcome(err, got)
	case 2:
		_, err := db.ExecContext(ctx, "INSERT INTO items (id, price) VALUES ($1, $2)", r.IntN(12), 0.123456789)
		w.noteOutcome(err)
	case 3:
		if w.pooled {
			return
		}
		conn, err := db.Conn(ctx)
		if w.noteOutcome(err); err != nil {
			return
		}
		for _, statement := range []string{pick(r, "SET ROLE NONE", "SET search_path = b", "SELECT 1; SELECT 2", "VACUUM items"), "RESET ROLE; RESET search_path"} {
			_, err := conn.ExecContext(ctx, statement)
			err = errors.Join(err, conn.QueryRowContext(ctx, "SELECT current_user || current_schema()").Scan(&got))
			w.noteOutcome(err, got)
		}
		w.noteOutcome(conn.Close())
	}
}

// A layout is one way to use the pool.
type layout struct {
	scope                 string // the option, or ""
	mode                  string
	pooled, hook, wrapped bool
}

func twinHook(ctx context.Context, conn *pgx.Conn) error {
	_, err := conn.Exec(ctx, "SELECT set_config('work_mem', '5MB', false), set_config('app.region', 'eu', false)")
	return err
}

func TestRandomCallsRunAsOnPlainConnections(t *testing.T) {
	s := newSite(t, 1)
	other := openAt(t, s.pg.ConnString(), cp.Details{Auth: s.owner.Auth, Database: s.owner.Database + "twin"}, 1)
	require.NoError(t, s.pg.Create(other.Details))
	rich, poor := s.addRole("rich", true), s.addRole("poor", true)
	s.scopes = map[string]postgres.Scope{
		"a": {Role: rich, Schemas: []string{"a", "public"}},
		"b": {Role: poor, Schemas: []string{"b"}, Settings: map[string]string{"DateStyle": "German"}},
		"x": {Role: rich, Settings: map[string]string{"app.tenant": "x"}},
		"y": {Role: poor, Settings: map[string]string{"app.tenant": "y", "TimeZone": "Asia/Tokyo"}},
	}

	var layouts []layout
	for _, mode := range queryModes {
		layouts = append(layouts, layout{mode: mode}, layout{scope: "WithScope", mode: mode},
			layout{scope: "WithTransactionScope", mode: mode}, layout{scope: "WithTransactionScope", mode: mode, pooled: true})
	}
	layouts = append(layouts, layout{pooled: true}, layout{pooled: true, mode: "exec"})
	for seed := range max(*seeds/20, 1) {
		for i, l := range layouts {
			if *seeds <= 20 && i%3 != 0 { // a short run takes a sample
				continue
			}
			r := rand.New(rand.NewPCG(seed, uint64(i)))
			l.hook, l.wrapped = r.IntN(2) == 0 && (l.scope != "" || !l.pooled), r.IntN(4) == 0
			t.Run(fmt.Sprintf("%d %+v", seed, l), func(t *testing.T) {
				connString := s.pg.ConnString()
				if l.pooled {
					// Each run has its own, since what a hook sets on a session of WithDB stays in the pooler, as with plain pgx.
					bouncer, err := s.pg.StartPgBouncer(s.owner.Auth, "default_pool_size=2")
					testdb.Require(t, err)
					t.Cleanup(bouncer.Stop)
					connString = bouncer.ConnString()
				}
				ours, plain := s.poolTwin(t, l, connString), s.plainTwin(t, l, other)
				for _, w := range []*twin{ours, plain} {
					w.ctx, w.pooled, w.random = t.Context(), l.pooled, rand.New(rand.NewPCG(seed, uint64(i)))
					w.seesInsideFunctions = l.scope == "WithTransactionScope"
					w.writer.Do(fmt.Sprintf(twinSchema, rich))
				}
				for step := range 150 {
					for _, w := range []*twin{ours, plain} {
						w.transcript = nil
						w.takeStep(step)
					}
					require.Equal(t, plain.transcript, ours.transcript, "step %d", step)
				}
			})
		}
	}
}

func (w *twin) takeStep(step int) {
	name := pick(w.random, "a", "b", "x", "y")
	switch {
	case step%15 == 14:
		w.migrate(pick(w.random, "outside", "WithDB", "pause"), pick(w.random,
			"ALTER TABLE b.items ALTER id TYPE int4", "ALTER TABLE public.items ADD COLUMN IF NOT EXISTS added int",
			"ALTER TABLE "+pick(w.random, "a", "b", "public")+".items ALTER price TYPE "+pick(w.random, "real", "float8", "numeric")))
	case w.random.IntN(20) == 0:
		w.redial()
	case w.random.IntN(8) == 0:
		w.useOwnObject(name)
	case w.random.IntN(4) == 0:
		w.sqlCall(w.sql(name))
	default:
		w.call(w.pgx(name), 0)
	}
}

func modeParam(mode string) string {
	if mode == "" {
		return ""
	}
	return " default_query_exec_mode=" + mode
}

// plainTwin dials anew after a migration, so it shows what is right and not what pgx has cached.
func (s *site) plainTwin(t *testing.T, l layout, owner dialertest.Tenant) *twin {
	w, conns, dbs := &twin{writer: owner}, make(map[string]*pgx.Conn), make(map[string]*sql.DB)
	closeAll := func() {
		for name, conn := range conns {
			assert.NoError(t, errors.Join(conn.Close(context.Background()), dbs[name].Close()))
		}
	}
	dialAll := func() {
		for name, scope := range s.scopes {
			config, err := pgx.ParseConfig(testdb.PostgresDSN(s.pg.ConnString(), owner.Details) + modeParam(l.mode))
			require.NoError(t, err)
			if l.scope != "" {
				maps.Copy(config.RuntimeParams, scope.Settings)
				config.RuntimeParams["role"] = scope.Role
				if scope.Schemas != nil {
					config.RuntimeParams["search_path"] = strings.Join(scope.Schemas, ",")
				}
			}
			if l.hook {
				config.RuntimeParams["work_mem"], config.RuntimeParams["app.region"] = "5MB", "eu"
			}
			w.watchNotices(config)
			conns[name], err = pgx.ConnectConfig(t.Context(), config)
			require.NoError(t, err)
			dbs[name] = stdlib.OpenDB(*config)
		}
	}
	dialAll()
	t.Cleanup(closeAll)
	w.pgx, w.sql = func(name string) querier { return conns[name] }, func(name string) *sql.DB { return dbs[name] }
	w.redial, w.forget = func() {}, func(name string) { require.NoError(t, conns[name].DeallocateAll(t.Context())) }
	w.migrate = func(_, statement string) {
		closeAll()
		owner.Do(statement)
		dialAll()
	}
	return w
}

// orNone gives the shared database itself no scope, for migrations.
func orNone(scope func(cp.Details) postgres.Scope, shared string) func(cp.Details) postgres.Scope {
	return func(d cp.Details) postgres.Scope {
		if d.Database == shared {
			return postgres.Scope{}
		}
		return scope(d)
	}
}

func (s *site) poolTwin(t *testing.T, l layout, connString string) *twin {
	w := &twin{writer: s.owner}
	opts := []postgres.Option{postgres.WithBeforeConnect(func(_ context.Context, _ cp.Details, config *pgx.ConnConfig) error {
		w.watchNotices(config)
		return nil
	})}
	if l.hook {
		opts = append(opts, postgres.WithAfterConnect(func(ctx context.Context, _ cp.Details, conn *pgx.Conn) error { return twinHook(ctx, conn) }))
	}
	switch l.scope {
	case "WithScope":
		opts = append(opts, postgres.WithScope(orNone(s.scope, s.owner.Database)))
	case "WithTransactionScope":
		opts = append(opts, postgres.WithTransactionScope(func(_ context.Context, d cp.Details) postgres.Scope { return orNone(s.scope, s.owner.Database)(d) }))
	}
	inner := dialerFor(t, connString+modeParam(l.mode), opts...)
	dialer := cp.Dialer(inner)
	if l.wrapped {
		dialer = dialertest.Hidden(inner)
	}
	p := dialertest.Open(t, s.owner.Details, 1, dialer)
	as := func(name string) dialertest.Tenant {
		if l.scope == "" {
			return p
		}
		return p.As(s.as(name).Details)
	}
	w.pgx, w.sql = func(name string) querier { return native(as(name)) }, func(name string) *sql.DB { return as(name).View() }
	w.redial, w.forget = p.Redial, func(string) {}
	w.migrate = func(how, statement string) {
		switch how {
		case "WithDB":
			require.NoError(t, p.SetMaxConnections(t.Context(), 2)) // so that the tenants' session stays
			held := as("a").Hold()
			require.NoError(t, p.WithDB(t.Context(), p.Auth, p.Database, func(db *sql.DB) error {
				_, err := db.Exec(statement)
				return err
			}))
			require.NoError(t, errors.Join(held.Close(), p.SetMaxConnections(t.Context(), 1)))
			w.transcript = nil // the migration's own notices
			return
		case "pause":
			resume, err := p.Pause(t.Context(), map[bool]string{true: p.Database, false: "a"}[l.scope == "" || !strings.Contains(statement, " a.")])
			require.NoError(t, err)
			defer resume()
			s.owner.Do(statement)
			return
		}
		// One from outside may cost the session one error, and after that all is as on a new connection.
		s.owner.Do(statement)
		failed := 0
		for range 2 {
			for name := range s.scopes {
				if drain(w.sql(name).Query("SELECT * FROM items WHERE id > $1 ORDER BY id", 0)) != nil {
					failed++
				}
			}
		}
		assert.LessOrEqual(t, failed, 1)
		_ = p.As(as("a").Details).Try(t.Context(), "SELECT nonsense") // if none has failed, a parameter may still have its old type
		w.transcript = nil
	}
	return w
}
