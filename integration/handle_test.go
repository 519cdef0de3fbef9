package integration

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/integration/internal/shop"
	"github.com/connectionpool/connectionpool/integration/internal/shop/prepared"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/postgres"
)

const schemaCount = 1000

type tenantKey struct{}

var errNoTenant = errors.New("no tenant")

// A mall is a pool whose tenants each have a schema with the shop's tables. Every item's name begins with its owner's.
type mall struct {
	t *testing.T
	dialertest.Tenant
}

func (m mall) tenant(ctx context.Context) (cp.Details, error) {
	if name, found := ctx.Value(tenantKey{}).(string); found {
		return cp.Details{Auth: m.Auth, Database: name}, nil
	}
	return cp.Details{}, errNoTenant
}

func (m mall) as(name string) context.Context {
	return context.WithValue(m.t.Context(), tenantKey{}, name)
}

// visitAll calls visit for every tenant at once. visit adds an item, and returns the names of the tenant's items.
func (m mall) visitAll(visit func(ctx context.Context, item string) ([]string, error)) {
	var visitors sync.WaitGroup
	for i := range schemaCount {
		visitors.Go(func() {
			owner := fmt.Sprint("shop", i)
			item := owner + "/" + m.t.Name()
			names, err := visit(m.as(owner), item)
			assert.NoError(m.t, err)
			assert.Contains(m.t, names, item)
			for _, name := range names {
				assert.Equal(m.t, owner+"/", name[:len(owner)+1])
			}
		})
	}
	visitors.Wait()
	assert.Zero(m.t, m.Stats().InUse)
}

// holderIsThisFile is called while the test holds the pool's only loan.
func (m mall) holderIsThisFile() {
	holders := m.Holders()
	require.Len(m.t, holders, 1)
	assert.Contains(m.t, holders[0].CallSite, "handle_test.go")
}

func TestOneHandleForAThousandTenants(t *testing.T) {
	b := bundledPostgres(t)
	owner := dialertest.Open(t, b.details, 1, b.dialer)
	for i := range schemaCount {
		owner.Do(fmt.Sprintf("CREATE SCHEMA shop%[1]d; SET search_path = shop%[1]d; %s", i, shop.Schema))
	}
	scope := func(d cp.Details) postgres.Scope {
		return postgres.Scope{Database: owner.Database, Schemas: []string{d.Database}}
	}
	for kind, option := range map[string]postgres.Option{
		"WithScope":            postgres.WithScope(scope),
		"WithTransactionScope": postgres.WithTransactionScope(func(_ context.Context, d cp.Details) postgres.Scope { return scope(d) }),
	} {
		for library, test := range map[string]func(*testing.T, mall){"GORM": oneGORM, "sqlc": oneSQLC, "sqlc for pgx": oneSQLCForPgx} {
			t.Run(kind+"/"+library, func(t *testing.T) {
				dialer, err := postgres.NewDialer(pg.Get(t).ConnString(), option)
				require.NoError(t, err)
				m := mall{t, dialertest.OpenWith(t, b.details, cp.Config{MaxConnections: 8, AcquireTimeout: -1}, dialer)}
				test(t, m)
			})
		}
	}
}

func oneGORM(t *testing.T, m mall) {
	db := m.DBFunc(m.tenant)
	defer db.Close()
	orm, err := gorm.Open(gormpostgres.New(gormpostgres.Config{Conn: db}),
		&gorm.Config{PrepareStmt: true, DisableAutomaticPing: true, Logger: logger.Discard})
	require.NoError(t, err)
	same, err := orm.DB()
	require.NoError(t, err)
	assert.Same(t, db, same)

	m.visitAll(func(ctx context.Context, item string) (names []string, err error) {
		orm := orm.WithContext(ctx)
		var onConn []string
		err = errors.Join(
			orm.Transaction(func(tx *gorm.DB) error { return tx.Create(&shop.Item{Name: item}).Error }),
			orm.Connection(func(conn *gorm.DB) error { return conn.Model(&shop.Item{}).Pluck("name", &onConn).Error }),
			orm.Model(&shop.Item{}).Pluck("name", &names).Error)
		assert.ElementsMatch(t, names, onConn)
		return names, err
	})
	require.ErrorIs(t, orm.First(new(shop.Item)).Error, errNoTenant)
	require.NoError(t, orm.WithContext(m.as("shop0")).Transaction(func(*gorm.DB) error {
		m.holderIsThisFile()
		return nil
	}))
}

func oneSQLC(t *testing.T, m mall) {
	db := m.DBFunc(m.tenant)
	defer db.Close()
	queries, err := prepared.Prepare(t.Context(), db)
	require.NoError(t, err)
	defer queries.Close()

	m.visitAll(func(ctx context.Context, item string) (names []string, err error) {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return nil, err
		}
		_, err = queries.WithTx(tx).Add(ctx, prepared.AddParams{Name: item})
		err = errors.Join(err, tx.Commit())
		items, listErr := queries.List(ctx)
		for _, item := range items {
			names = append(names, item.Name)
		}
		return names, errors.Join(err, listErr)
	})
	_, err = queries.List(t.Context())
	require.ErrorIs(t, err, errNoTenant)
	tx, err := db.BeginTx(m.as("shop0"), nil)
	require.NoError(t, err)
	m.holderIsThisFile()
	require.NoError(t, tx.Rollback())
}

func oneSQLCForPgx(t *testing.T, m mall) {
	db := postgres.NewDBFunc(m.ConnectionPool, m.tenant)
	queries := shop.New(db)
	m.visitAll(func(ctx context.Context, item string) (names []string, err error) {
		err = pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
			_, err := queries.WithTx(tx).Load(ctx, []shop.LoadParams{{Name: item}})
			return err
		})
		queries.Reprice(ctx, []shop.RepriceParams{{Name: item, Price: 1}}).QueryRow(func(_ int, _ int32, rowErr error) {
			err = errors.Join(err, rowErr)
		})
		items, listErr := queries.List(ctx)
		for _, item := range items {
			names = append(names, item.Name)
		}
		return names, errors.Join(err, listErr)
	})
	_, err := queries.List(t.Context())
	require.ErrorIs(t, err, errNoTenant)
	require.NoError(t, pgx.BeginFunc(m.as("shop0"), db, func(pgx.Tx) error {
		m.holderIsThisFile()
		return nil
	}))
}
