package integration

import (
	"context"
	"log"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jmoiron/sqlx"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"

	"github.com/lib/pq"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/postgres"
)

var (
	pool     *connectionpool.ConnectionPool // from connectionpool.New
	tenantOf func(context.Context) (connectionpool.Details, error)
)

func Example() {
	db := pool.DBFunc(tenantOf)
	defer db.Close()

	x := sqlx.NewDb(db, "pgx") // the name only picks the placeholder style
	orm, err := gorm.Open(gormpostgres.New(gormpostgres.Config{Conn: db}), &gorm.Config{DisableAutomaticPing: true})
	log.Print(x.DriverName(), orm.Error, err)
}

// inZone has timestamp columns read as times in a zone, as GORM does for a TimeZone in a connection string of its own.
func inZone(zone *time.Location) postgres.Option {
	return postgres.WithAfterConnect(func(_ context.Context, _ connectionpool.Details, conn *pgx.Conn) error {
		conn.TypeMap().RegisterType(&pgtype.Type{Name: "timestamp", OID: pgtype.TimestampOID, Codec: &pgtype.TimestampCodec{ScanLocation: zone}})
		return nil
	})
}

func TestTimestampsInAZone(t *testing.T) {
	zone, server := time.FixedZone("", 8*3600), pg.Get(t)
	dialer, err := postgres.NewDialer(server.ConnString(), inZone(zone))
	require.NoError(t, err)
	noon, got := time.Date(2026, 1, 1, 12, 0, 0, 0, zone), time.Time{}
	require.NoError(t, dialertest.Open(t, server.Tenant(t), 1, dialer).View().QueryRow("SELECT $1::timestamp", noon).Scan(&got))
	assert.True(t, noon.Equal(got), got)
}

func TestComingFromLibPQ(t *testing.T) {
	b := bundledPostgres(t)
	p := dialertest.Open(t, b.details, 1, b.dialer)
	require.ErrorContains(t, p.Try(t.Context(), "SELECT $1::text", 7), "unable to encode")
	assert.Equal(t, "7", p.Text("SELECT $1::text", "7"))
	var names []string
	require.NoError(t, p.QueryRow(t.Context(), p.Auth, p.Database, "SELECT $1::text[]", pq.Array([]string{"a", "b"})).Scan(pq.Array(&names)))
	assert.Equal(t, []string{"a", "b"}, names)
}
