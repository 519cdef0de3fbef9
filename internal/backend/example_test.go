package backend_test

import (
	"context"
	"database/sql/driver"
	"fmt"
	"log"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/testkit/fake"
)

// A warehouse is a backend for a server on which any session can be moved to any database.
type warehouse struct{ server *fake.Server }

func (warehouse) Locate(_ context.Context, _ connectionpool.Details, purpose backend.Purpose) (backend.Location, backend.Scope, error) {
	if purpose.KeepsSession() {
		return backend.Location{}, nil, nil // its session is closed afterwards, so it should not take a shared one
	}
	return backend.Location{SharedDatabase: "warehouse"}, nil, nil
}

func (w warehouse) Open(ctx context.Context, d connectionpool.Details, _ backend.Location) (backend.Session, error) {
	link, err := w.server.Dial(ctx, d.Database)
	if err != nil {
		return nil, backend.Mark(err, backend.ErrUnavailable)
	}
	var conn driver.Conn = fake.NewMinimal(link)
	return &warehouseSession{backend.NewPlain(conn), link}, nil
}

type warehouseSession struct {
	*backend.Plain
	link *fake.Conn
}

func (s *warehouseSession) Info() backend.Info {
	info := s.Plain.Info()
	info.CanSwitch = true
	return info
}

func (s *warehouseSession) Switch(ctx context.Context, database string, _ backend.Location) error {
	return s.link.Switch(ctx, database)
}

func Example() {
	dialer := backend.NewDialer[connectionpool.Details](warehouse{new(fake.Server)})
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 1})
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()
	for _, db := range []string{"acme", "globex"} {
		var database string
		var session int
		err := pool.QueryRow(context.Background(), connectionpool.Auth{}, db, "where am I?").Scan(&database, &session, new(any))
		fmt.Println(database, session, err)
	}
	// Output:
	// acme 1 <nil>
	// globex 1 <nil>
}
