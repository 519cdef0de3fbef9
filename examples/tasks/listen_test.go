package tasks

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

func listen(ctx context.Context, pool *connectionpool.ConnectionPool, t connectionpool.Details, handle func(payload string)) error {
	return pool.WithDB(ctx, t.Auth, t.Database, func(db *sql.DB) error {
		conn, err := db.Conn(ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		if _, err := conn.ExecContext(ctx, "LISTEN news"); err != nil {
			return err
		}
		return conn.Raw(func(c any) error {
			raw, ok := c.(interface{ Unwrap() driver.Conn }).Unwrap().(*stdlib.Conn)
			if !ok {
				return errors.New("the pool has taken the connection back")
			}
			for {
				n, err := raw.Conn().WaitForNotification(ctx)
				if err != nil {
					return err
				}
				handle(n.Payload)
			}
		})
	})
}

func TestListening(t *testing.T) {
	inEachLayout(t, func(t *testing.T, admin dialertest.Tenant, schemas bool) {
		listener, sender := onboarded(t, admin, schemas, "listener"), admin
		if !schemas {
			sender = listener // tenants of one database hear each other, and others do not
		}
		ctx, stop := context.WithCancel(t.Context())
		done := make(chan error, 1)
		go func() {
			done <- listen(ctx, admin.ConnectionPool, listener.Details, func(payload string) {
				assert.Equal(t, "hello", payload)
				stop()
			})
		}()
		dialertest.Eventually(t, "it is heard", func() bool { return sender.Try(t.Context(), "NOTIFY news, 'hello'") == nil && ctx.Err() != nil })
		require.ErrorIs(t, <-done, context.Canceled)
		dialertest.Eventually(t, "its connection is gone", func() bool { return admin.Stats().InUse == 0 })
	})
}
