package tasks

import (
	"context"
	"database/sql"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/postgres"
)

func connect(url string) (*connectionpool.ConnectionPool, error) {
	dialer, err := postgres.NewDialer(url) // such as postgres://db.example.com?sslmode=verify-full
	if err != nil {
		return nil, err
	}
	return connectionpool.New(dialer, connectionpool.Config{MaxConnections: 20})
}

func listItems(ctx context.Context, pool *connectionpool.ConnectionPool, auth connectionpool.Auth, db string) (items []string, err error) {
	rows, err := pool.Query(ctx, auth, db, "SELECT item FROM orders ORDER BY item LIMIT $1", 100)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		var item string
		if err := rows.Scan(&item); err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, rows.Err()
}

func placeOrder(ctx context.Context, pool *connectionpool.ConnectionPool, auth connectionpool.Auth, db, item string) error {
	return pool.WithTx(ctx, auth, db, &sql.TxOptions{Isolation: sql.LevelSerializable}, func(tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, "UPDATE stock SET count = count - 1 WHERE item = $1", item); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, "INSERT INTO orders (item) VALUES ($1)", item)
		return err
	})
}

func retry(ctx context.Context, transaction func() error) error {
	const serializationFailure, deadlock = "40001", "40P01"
	for attempt := 1; ; attempt++ {
		err := transaction()
		pgErr, ok := errors.AsType[*pgconn.PgError](err)
		if !ok || pgErr.Code != serializationFailure && pgErr.Code != deadlock || attempt == 10 {
			return err
		}
		select {
		case <-time.After(rand.N(time.Duration(attempt) * 10 * time.Millisecond)):
		case <-ctx.Done():
			return err
		}
	}
}

func withLock(ctx context.Context, pool *connectionpool.ConnectionPool, auth connectionpool.Auth, db string, work func(*sql.Conn) error) error {
	return pool.WithConnection(ctx, auth, db, func(conn *sql.Conn) error {
		if _, err := conn.ExecContext(ctx, "SELECT pg_advisory_lock(1)"); err != nil {
			return err
		}
		workErr := work(conn)
		_, err := conn.ExecContext(ctx, "SELECT pg_advisory_unlock(1)")
		return errors.Join(workErr, err)
	})
}

func shutDown(server *http.Server, pool *connectionpool.ConnectionPool) error {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	err := server.Shutdown(ctx)
	return errors.Join(err, pool.Shutdown(ctx))
}

func newShop(t *testing.T) (*connectionpool.ConnectionPool, connectionpool.Details) {
	shop := newDatabase(t)
	shop.Do("CREATE TABLE orders (item text)", "CREATE TABLE stock AS SELECT 'anvil' AS item, 10 AS count")
	pool, err := connect(server.Get(t).ConnString())
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, pool.Close()) })
	return pool, shop.Details
}

func TestTheGuideRetriesASerializationFailure(t *testing.T) {
	pool, d := newShop(t)
	ctx := t.Context()
	rival, err := pool.Begin(ctx, d.Auth, d.Database, nil)
	require.NoError(t, err)
	_, err = rival.ExecContext(ctx, "UPDATE stock SET count = 5")
	require.NoError(t, err)

	attempts := 0
	var ordering sync.WaitGroup
	ordering.Go(func() {
		assert.NoError(t, retry(ctx, func() error {
			attempts++
			return placeOrder(ctx, pool, d.Auth, d.Database, "anvil")
		}))
	})
	require.Eventually(t, func() bool {
		return pool.QueryRow(ctx, d.Auth, d.Database, "SELECT 1 FROM pg_locks WHERE NOT granted").Scan(new(int)) == nil
	}, 10*time.Second, time.Millisecond)
	require.NoError(t, rival.Commit())
	ordering.Wait()

	assert.Equal(t, 2, attempts)
	items, err := listItems(ctx, pool, d.Auth, d.Database)
	require.NoError(t, err)
	assert.Equal(t, []string{"anvil"}, items)
}

func TestTheGuidesLockEndsWithItsWorkEvenAfterACancel(t *testing.T) {
	pool, d := newShop(t)
	locks := func() (n int) {
		assert.NoError(t, pool.QueryRow(t.Context(), d.Auth, d.Database, "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'").Scan(&n))
		return n
	}
	for _, cancels := range []bool{false, true} {
		ctx, cancel := context.WithCancel(t.Context())
		err := withLock(ctx, pool, d.Auth, d.Database, func(*sql.Conn) error {
			assert.Equal(t, 1, locks())
			if cancels {
				cancel()
			}
			return nil
		})
		cancel()
		assert.Equal(t, cancels, err != nil)
		require.Eventually(t, func() bool { return locks() == 0 }, 10*time.Second, time.Millisecond)
	}
}

func TestTheGuidesShutdownLetsARequestFinish(t *testing.T) {
	pool, d := newShop(t)
	arrived, stopping := make(chan struct{}), make(chan struct{})
	web := &http.Server{ReadHeaderTimeout: time.Second, Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		close(arrived)
		<-stopping
		assert.NoError(t, placeOrder(r.Context(), pool, d.Auth, d.Database, "anvil"))
	})}
	web.RegisterOnShutdown(func() { close(stopping) })
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)

	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { assert.ErrorIs(t, web.Serve(listener), http.ErrServerClosed) })
	running.Go(func() {
		answer, err := http.Get("http://" + listener.Addr().String())
		if assert.NoError(t, err) {
			_, err = io.Copy(io.Discard, answer.Body)
			assert.NoError(t, errors.Join(err, answer.Body.Close()))
		}
	})
	<-arrived
	require.NoError(t, shutDown(web, pool))
	assert.ErrorIs(t, pool.Ping(t.Context(), d.Auth, d.Database), connectionpool.ErrPoolClosed)
}
