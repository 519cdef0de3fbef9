// Httpservice keeps notes for several tenants, each in a database of its own,
// and picks the tenant for each request. Interrupt it for a clean shutdown.
//
//	curl -d 'hello' localhost:8080/acme/notes
//	curl localhost:8080/acme/notes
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
	"github.com/connectionpool/connectionpool/sqlite"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "where to listen")
	dir := flag.String("dir", "notes", "the folder for the tenants' files")
	flag.Parse()
	listener, err := net.Listen("tcp", *addr)
	if err != nil {
		log.Fatal(err)
	}
	log.Printf("serving the tenants acme, globex and initech on %s", listener.Addr())

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err = run(ctx, listener, *dir)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, listener net.Listener, dir string) error {
	dialer, err := sqlite.NewDialer(dir, sqlite.WithAfterConnect(
		func(_ context.Context, _ connectionpool.Details, exec func(string, ...any) error) error {
			return exec("CREATE TABLE IF NOT EXISTS notes (text TEXT)")
		}))
	if err != nil {
		return err
	}
	pool, err := connectionpool.New(dialer, connectionpool.Config{MaxConnections: 4, Reserve: 1, AcquireTimeout: 2 * time.Second})
	if err != nil {
		return err
	}
	defer pool.Close()

	server := &http.Server{Handler: newService(pool), ReadHeaderTimeout: 5 * time.Second}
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
	return errors.Join(server.Shutdown(ctx), pool.Shutdown(ctx))
}
