package fleet_test

import (
	"context"
	"log"
	"os"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/fleet"
	"github.com/connectionpool/connectionpool/postgres"
)

func ExampleJoin() {
	ctx := context.Background()
	dialer, err := postgres.NewDialer("postgres://db.internal")
	if err != nil {
		log.Fatal(err)
	}
	// The most that this process will take.
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 80, Reserve: 3})
	if err != nil {
		log.Fatal(err)
	}
	member, err := fleet.Join(ctx, pool, fleet.Config{Name: "billing", Budget: 90, ConnString: os.Getenv("FLEET_URL")})
	if err != nil {
		log.Fatal(err)
	}
	defer member.Close()
}
