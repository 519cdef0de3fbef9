package connectionpool_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/DATA-DOG/go-sqlmock"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

func TestDriverDialerRefusesBadInput(t *testing.T) {
	_, err := cp.DriverDialer("oracle", func(cp.Details) string { return "" })
	require.ErrorContains(t, err, `unknown driver "oracle"`)
	_, err = cp.DriverDialer("sqlmock", nil)
	require.ErrorContains(t, err, "dsn function is nil")
}

func TestDriverDialerWithSQLMock(t *testing.T) {
	db, mock, err := sqlmock.NewWithDSN("acme")
	require.NoError(t, err)
	defer db.Close()
	dialer, err := cp.DriverDialer("sqlmock", func(d cp.Details) string { return d.Database })
	require.NoError(t, err)
	pool, err := cp.New(dialer, cp.Config{MaxConnections: 1})
	require.NoError(t, err)

	mock.ExpectExec("INSERT").WithArgs(sql.Named("name", "x"), 7).WillReturnResult(sqlmock.NewResult(42, 1))
	mock.ExpectExec("DELETE").WillReturnError(errBoom)
	mock.ExpectBegin()
	mock.ExpectQuery("SELECT").WillReturnRows(sqlmock.NewRows([]string{"n"}).AddRow(5)).RowsWillBeClosed()
	mock.ExpectCommit()
	mock.ExpectClose()

	result, err := pool.Exec(bg, alice, "acme", "INSERT", sql.Named("name", "x"), 7)
	require.NoError(t, err)
	id, err := result.LastInsertId()
	require.NoError(t, err)
	assert.EqualValues(t, 42, id)
	_, err = pool.Exec(bg, alice, "acme", "DELETE")
	assert.Same(t, errBoom, err)
	var n int
	require.NoError(t, pool.WithTx(bg, alice, "acme", nil, func(tx *sql.Tx) error { return tx.QueryRow("SELECT").Scan(&n) }))
	assert.Equal(t, 5, n)
	require.NoError(t, pool.Close())
	require.NoError(t, mock.ExpectationsWereMet())
}

// A strictDriver rejects an empty DSN, and quotes any other in its error.
type strictDriver struct{ dsn string }

func init() { sql.Register("strict", strictDriver{}) }

func (strictDriver) Open(string) (driver.Conn, error) { return nil, errors.ErrUnsupported }
func (d strictDriver) Driver() driver.Driver          { return d }

func (strictDriver) OpenConnector(dsn string) (driver.Connector, error) {
	if dsn == "" {
		return nil, errors.New("empty DSN")
	}
	return strictDriver{dsn}, nil
}

func (d strictDriver) Connect(context.Context) (driver.Conn, error) {
	return nil, fmt.Errorf("%w: cannot reach %s", errBoom, d.dsn)
}

func TestDriverDialerMasksThePasswordInErrors(t *testing.T) {
	dialer, err := cp.DriverDialer("strict", func(d cp.Details) string {
		return "db://" + url.UserPassword(d.Auth.User, d.Auth.Password).String() + "@host"
	})
	require.NoError(t, err)
	_, err = dialer.Dial(bg, cp.Details{Auth: cp.Auth{User: "u", Password: "p@ss word/1"}})
	require.ErrorIs(t, err, errBoom)
	require.EqualError(t, err, "boom: cannot reach db://u:[redacted]@host")
}

// An owningDriver's connectors must be closed, and not before their connections.
type owningDriver struct{ open *atomic.Int32 }

var openConnectors atomic.Int32

func init() { sql.Register("owning", owningDriver{&openConnectors}) }

func (owningDriver) Open(string) (driver.Conn, error) { return nil, errors.ErrUnsupported }

func (d owningDriver) OpenConnector(dsn string) (driver.Connector, error) {
	d.open.Add(1)
	return owningConnector{d, dsn}, nil
}

type owningConnector struct {
	driver owningDriver
	dsn    string
}

func (c owningConnector) Driver() driver.Driver { return c.driver }

func (c owningConnector) Close() error {
	c.driver.open.Add(-1)
	return nil
}

func (c owningConnector) Connect(ctx context.Context) (driver.Conn, error) {
	if c.dsn == "refused" {
		return nil, errBoom
	}
	conn, err := new(fake.Server).Dial(ctx, "")
	return fullDriver(conn), err
}

func TestFaultConnectorIsClosedWithItsConnection(t *testing.T) {
	dialer, err := cp.DriverDialer("owning", func(d cp.Details) string { return d.Database })
	require.NoError(t, err)
	pool, err := cp.New(dialer, cp.Config{MaxConnections: 1})
	require.NoError(t, err)
	require.ErrorIs(t, pool.Ping(bg, alice, "refused"), errBoom)
	require.NoError(t, pool.Ping(bg, alice, "a"))
	require.NoError(t, pool.WithConnection(bg, alice, "b", func(conn *sql.Conn) error {
		assert.IsType(t, fake.Full{}, unwrap(t, conn))
		return nil
	}))
	assert.EqualValues(t, 1, openConnectors.Load())
	require.NoError(t, pool.Close())
	assert.Zero(t, openConnectors.Load())
}
