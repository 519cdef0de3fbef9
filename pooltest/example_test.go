package pooltest_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/pooltest"
	"github.com/connectionpool/connectionpool/sqlite"
)

func TestPlacingAnOrder(t *testing.T) {
	dialer, err := sqlite.NewDialer(t.TempDir(), sqlite.WithParams("_time_format=sqlite")) // or your test server's
	require.NoError(t, err)
	pool := pooltest.Sandbox(t, dialer)

	_, err = pool.Exec(t.Context(), connectionpool.Auth{}, "acme", "CREATE TABLE orders (item TEXT)")
	require.NoError(t, err)
}
