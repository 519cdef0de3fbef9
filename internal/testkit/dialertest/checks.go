package dialertest

import (
	"context"
	"database/sql"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
)

// BareBegin checks that each of begins fails as a call of its own, holds on a Conn,
// and never reaches the next borrower.
func BareBegin(t *testing.T, p Tenant, begins ...string) {
	p.Do("CREATE TABLE bare (n int)")
	db := p.DB(p.Auth, p.Database)
	defer db.Close()
	for _, begin := range begins {
		for how, run := range map[string]func() error{
			"Exec": func() error { return p.Try(t.Context(), begin) },
			"Exec on DB": func() error {
				_, err := db.Exec(begin)
				return err
			},
			"first on a Conn of DB": func() error {
				conn, err := db.Conn(t.Context())
				require.NoError(t, err)
				defer conn.Close()
				return insertAfter(t, conn, begin)
			},
			"prepared": func() error {
				stmt, err := db.Prepare(begin)
				if err != nil {
					return p.Try(t.Context(), begin) // not everything can be prepared
				}
				defer stmt.Close()
				_, err = stmt.Exec()
				return err
			},
			"Conn": func() error {
				return p.WithConnection(t.Context(), p.Auth, p.Database, func(conn *sql.Conn) error { return insertAfter(t, conn, begin) })
			},
		} {
			if err := run(); strings.Contains(how, "Conn") {
				require.NoError(t, err, "%q by %s", begin, how)
			} else {
				require.ErrorContains(t, err, "use Begin, or WithDB", "%q by %s", begin, how)
			}
			p.Do("INSERT INTO bare VALUES (1)")
			// What was not committed is lost with the connection.
			p.Redial()
			require.Equal(t, "1", p.Text("SELECT coalesce(sum(n), 0) FROM bare"), "%q by %s", begin, how)
			p.Do("DELETE FROM bare")
		}
	}
}

func insertAfter(t *testing.T, conn *sql.Conn, begin string) error {
	_, err := conn.ExecContext(t.Context(), begin)
	if err == nil {
		_, err = conn.ExecContext(t.Context(), "INSERT INTO bare VALUES (100)")
	}
	return err
}

// Migration checks that a statement that is prepared, and so cached, outlives a change of its table.
func Migration(t *testing.T, p Tenant, query string) {
	p.Do("CREATE TABLE things (id int)", "INSERT INTO things VALUES (1)")
	db := p.DB(p.Auth, p.Database)
	defer db.Close()
	stmt, err := db.Prepare(query)
	require.NoError(t, err)
	defer stmt.Close()
	require.NoError(t, stmt.QueryRow(1).Scan(new(int)))

	for i, run := range []func() *sql.Row{
		func() *sql.Row { return stmt.QueryRow(1) },
		func() *sql.Row { return db.QueryRow(query, 1) },
	} {
		p.Do("ALTER TABLE things ADD COLUMN " + string(rune('a'+i)) + " int")
		columns := []any{new(int), new(any), new(any)}[:i+2]
		if run().Scan(columns...) != nil { // the first try may be what finds out
			require.NoError(t, run().Scan(columns...))
		}
	}
	assert.EqualValues(t, 1, p.Stats().Dials)
}

// StopsOnTheServer checks that slow, a statement, ends on the server when it is
// cancelled and when the pool is closed. running counts it there.
func StopsOnTheServer(t *testing.T, open func() Tenant, slow string, running func() int) {
	for name, stop := range map[string]func(Tenant, context.CancelFunc) error{
		"cancel": func(_ Tenant, cancel context.CancelFunc) error {
			cancel()
			return context.Canceled
		},
		"Close": func(p Tenant, _ context.CancelFunc) error {
			require.NoError(t, p.Close())
			return connectionpool.ErrPoolClosed
		},
	} {
		p := open()
		ctx, cancel := context.WithCancel(context.Background())
		defer cancel()
		errs := make(chan error, 3)
		go func() { errs <- p.Try(ctx, slow) }()
		go func() { errs <- p.QueryRow(ctx, p.Auth, p.Database, slow).Scan(new(any)) }()
		go func() {
			errs <- p.WithTx(ctx, p.Auth, p.Database, nil, func(tx *sql.Tx) error {
				_, err := tx.ExecContext(ctx, slow)
				return err
			})
		}()
		Eventually(t, "the statements start", func() bool { return running() == cap(errs) })
		want := stop(p, cancel)
		for range cap(errs) {
			require.ErrorIs(t, <-errs, want, name)
		}
		Eventually(t, name+" stops them", func() bool { return running() == 0 })
	}
}

// OddNames are logins and databases that a connection string would mangle.
var OddNames = []connectionpool.Details{
	{Auth: connectionpool.Auth{User: "Mixed Case", Password: `it's "quoted" \ `}, Database: "Two Words"},
	{Auth: connectionpool.Auth{User: "a@b/c?d%e#f:g", Password: "p@ss/w?r%d#:=&"}, Database: "x@y/z?a%20b#c"},
	{Auth: connectionpool.Auth{User: `o'neil "jr"`, Password: " dbname=postgres"}, Database: "it's \"db\" `x`"},
	{Auth: connectionpool.Auth{User: "Zoë-Ñ-租户", Password: "pässwörd-密码"}, Database: "Größe-данные"},
}

// ServerFull checks a pool whose user the server admits once, and who may also use second.
func ServerFull(t *testing.T, p Tenant, dialer connectionpool.Dialer, second connectionpool.Details) {
	p.Do("SELECT 1")
	_, err := dialer.Dial(t.Context(), second)
	require.ErrorIs(t, err, connectionpool.ErrServerFull)
	p.As(second).Do("SELECT 1")
	assert.EqualValues(t, 1, p.Stats().Closed.Evicted)
}

// ManyTenants has 30 callers ask PostgreSQL who they are, as each of tenants in turn.
func ManyTenants(t *testing.T, pool *connectionpool.ConnectionPool, tenants []connectionpool.Details) {
	var callers sync.WaitGroup
	for caller := range 30 {
		callers.Go(func() {
			for i := range len(tenants) {
				d := tenants[(caller*7+i)%len(tenants)]
				var user, database string
				err := pool.QueryRow(t.Context(), d.Auth, d.Database, "SELECT current_user, current_database()").Scan(&user, &database)
				if assert.NoError(t, err) {
					assert.Equal(t, [2]string{d.Auth.User, d.Database}, [2]string{user, database})
				}
			}
		})
	}
	callers.Wait()
}

// PrepareMany prepares 10,000 statements that begin "SELECT 1 + ", and closes none.
func PrepareMany(t *testing.T, p Tenant) {
	db := p.DB(p.Auth, p.Database)
	defer db.Close()
	for i := range 10_000 {
		_, err := db.Prepare("SELECT 1 + " + strconv.Itoa(i)) // as an ORM that keeps them all does
		require.NoError(t, err)
	}
}
