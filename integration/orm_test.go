package integration

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/jmoiron/sqlx"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	gormmysql "gorm.io/driver/mysql"
	gormpostgres "gorm.io/driver/postgres"
	gormsqlite "gorm.io/driver/sqlite"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

// withCapOfOne runs test on each bundled dialer. evict takes the only connection away.
func withCapOfOne(t *testing.T, test func(t *testing.T, b backend, db *sql.DB, evict func())) {
	for name, open := range bundled {
		t.Run(name, func(t *testing.T) {
			b := open(t)
			p := dialertest.Open(t, b.details, 1, b.dialer)
			db := p.DB(p.Auth, p.Database)
			defer db.Close()
			test(t, b, db, func() { p.As(b.other).Do("SELECT 1") })
			assert.Positive(t, p.Stats().Closed.Evicted)
			assert.Zero(t, p.Stats().InUse)
		})
	}
}

func TestSQLX(t *testing.T) {
	withCapOfOne(t, func(t *testing.T, b backend, db *sql.DB, evict func()) {
		type item struct{ Name string }
		x := sqlx.NewDb(db, b.driverName)
		x.MustExec(b.dialect.create)
		add, err := x.PrepareNamed("INSERT INTO t (name) VALUES (:name)")
		require.NoError(t, err)
		defer add.Close()
		evict()
		add.MustExec(item{"a"})
		evict()
		tx := x.MustBegin()
		tx.NamedStmt(add).MustExec(item{"b"})
		require.NoError(t, tx.Commit())
		evict()
		var items []item
		require.NoError(t, x.Select(&items, "SELECT name FROM t ORDER BY name"))
		assert.Equal(t, []item{{"a"}, {"b"}}, items)
	})
}

// dbtx is the interface that sqlc generates for database/sql.
type dbtx interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	PrepareContext(context.Context, string) (*sql.Stmt, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

// With emit_prepared_queries, sqlc prepares once and moves statements into each transaction.
func TestSQLC(t *testing.T) {
	withCapOfOne(t, func(t *testing.T, b backend, db *sql.DB, evict func()) {
		var q dbtx = db
		_, err := q.ExecContext(t.Context(), b.dialect.create)
		require.NoError(t, err)
		add, err := q.PrepareContext(t.Context(), sqlx.Rebind(sqlx.BindType(b.driverName), "INSERT INTO t (name) VALUES (?)"))
		require.NoError(t, err)
		defer add.Close()
		for i, end := range []func(*sql.Tx) error{(*sql.Tx).Commit, (*sql.Tx).Rollback, (*sql.Tx).Commit} {
			evict()
			tx, err := db.Begin()
			require.NoError(t, err)
			_, err = tx.Stmt(add).Exec(fmt.Sprint(i))
			require.NoError(t, errors.Join(err, end(tx)))
		}
		var n int
		require.NoError(t, q.QueryRowContext(t.Context(), "SELECT count(*) FROM t").Scan(&n))
		assert.Equal(t, 2, n)
	})
}

type (
	Customer struct {
		ID     uint
		Name   string  `gorm:"size:40;index"`
		Orders []Order `gorm:"constraint:OnDelete:CASCADE"`
	}
	Order struct{ ID, CustomerID, Amount uint }

	// A laterCustomer is Customer after a migration.
	laterCustomer struct {
		ID    uint
		Name  string `gorm:"size:40;index"`
		Email string
	}
)

func (laterCustomer) TableName() string { return "customers" }

func openGORM(b backend, db *sql.DB, prepare bool) (*gorm.DB, error) {
	return gorm.Open(map[string]gorm.Dialector{
		"pgx":    gormpostgres.New(gormpostgres.Config{Conn: db}),
		"mysql":  gormmysql.New(gormmysql.Config{Conn: db}),
		"sqlite": gormsqlite.New(gormsqlite.Config{Conn: db}),
	}[b.driverName], &gorm.Config{PrepareStmt: prepare, Logger: logger.Discard})
}

// GORM has the transaction wait for another call's prepare, which waits for the transaction's connection.
func TestGORMsPrepareStmtStallsATransactionUntilAcquireTimeout(t *testing.T) {
	b := bundledSQLite(t)
	p := dialertest.OpenWith(t, b.details, cp.Config{MaxConnections: 1, AcquireTimeout: time.Second}, b.dialer)
	orm, err := openGORM(b, p.View(), true)
	require.NoError(t, err)
	outside := make(chan error, 1)
	_ = orm.Transaction(func(tx *gorm.DB) error {
		go func() { outside <- orm.Exec("SELECT 1").Error }()
		dialertest.Eventually(t, "the other call waits", func() bool { return p.Stats().Pending == 1 })
		return tx.Exec("SELECT 1").Error
	})
	require.ErrorIs(t, <-outside, cp.ErrAcquireTimeout)
}

func TestGORM(t *testing.T) {
	for _, prepare := range []bool{false, true} {
		t.Run(fmt.Sprint("PrepareStmt=", prepare), func(t *testing.T) {
			withCapOfOne(t, func(t *testing.T, b backend, db *sql.DB, evict func()) {
				orm, err := openGORM(b, db, prepare)
				require.NoError(t, err)
				exerciseGORM(t, orm, evict)
			})
		})
	}
}

func exerciseGORM(t *testing.T, orm *gorm.DB, evict func()) {
	require.NoError(t, orm.AutoMigrate(&Customer{}, &Order{}))
	errUndo := errors.New("undo")
	for i := range uint(3) {
		evict()
		require.NoError(t, orm.Transaction(func(tx *gorm.DB) error {
			require.ErrorIs(t, tx.Transaction(func(tx *gorm.DB) error {
				return errors.Join(tx.Create(&Customer{Name: "undone"}).Error, errUndo)
			}), errUndo)
			return tx.Create(&Customer{Name: "kept", Orders: []Order{{Amount: i + 1}}}).Error
		}))
		evict()
		var customers []Customer
		require.NoError(t, orm.Preload("Orders").Order("id").Find(&customers).Error)
		require.Len(t, customers, int(i+1))
		assert.Equal(t, i+1, customers[i].Orders[0].Amount)
	}
	require.NoError(t, orm.AutoMigrate(&laterCustomer{}))
	evict()
	assert.EqualValues(t, 3, orm.Model(&laterCustomer{}).Where("name = ?", "kept").Update("email", "x").RowsAffected)
}
