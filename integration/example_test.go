package integration

import (
	"log"

	"github.com/jmoiron/sqlx"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"

	"github.com/connectionpool/connectionpool"
)

var (
	pool *connectionpool.ConnectionPool // from connectionpool.New
	auth connectionpool.Auth
)

func Example() {
	db := pool.DB(auth, "acme")
	defer db.Close()

	x := sqlx.NewDb(db, "pgx") // the name only picks the placeholder style
	orm, err := gorm.Open(gormpostgres.New(gormpostgres.Config{Conn: db}))
	log.Print(x.Ping(), orm.Error, err)
}
