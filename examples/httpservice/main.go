// Httpservice keeps notes for many tenants through one *sql.DB, and takes the tenant from each
// request. Interrupt it for a clean shutdown.
//
// With DATABASE_URL set, each tenant is a schema on that PostgreSQL server. Reads go to REPLICA_URL
// if that is set, with the login in DATABASE_URL. Run it twice, with another -addr: the processes
// form a fleet, and share one budget of connections.
//
//	curl -X PUT localhost:8080/acme
//	curl -d 'hello' localhost:8080/acme/notes
//	curl localhost:8080/acme/notes
//
// Without it, each tenant has a SQLite file.
package main

import (
	"context"
	"errors"
	"flag"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/connectionpool/connectionpool"
)

var config = connectionpool.Config{MaxConnections: 8, MaxPerDetails: 4, Reserve: 2, AcquireTimeout: 5 * time.Second}

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "where to listen")
	dir := flag.String("dir", "notes", "the folder for the tenants' files, if DATABASE_URL is not set")
	flag.Parse()
	listener, err := net.Listen("tcp", *addr)
	if err != nil {
		log.Fatal(err)
	}
	log.Print("serving on ", listener.Addr())

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err = run(ctx, listener, *dir)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, listener net.Listener, dir string) (err error) {
	var s *service
	if url := os.Getenv("DATABASE_URL"); url != "" {
		s, err = onPostgres(ctx, url, os.Getenv("REPLICA_URL"))
	} else {
		s, err = onSQLite(dir)
	}
	if err != nil {
		return err
	}
	defer s.closer.Close()
	defer s.db.Close()

	server := &http.Server{Handler: s.mux, ReadHeaderTimeout: 5 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}

	// The server goes first, because requests in flight still need the pool.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return errors.Join(server.Shutdown(ctx), s.pool.Shutdown(ctx))
}
