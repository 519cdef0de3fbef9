// Tcp pools plain TCP connections to several servers with a ConnectionManager.
// The servers are its own, on loopback, and answer each line in upper case.
package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"net"
	"strings"
	"time"

	"github.com/connectionpool/connectionpool"
)

// A conn gets health checks because it has a Ping method.
type conn struct {
	net.Conn
	replies *bufio.Reader
}

func dial(ctx context.Context, addr string) (*conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return &conn{socket, bufio.NewReader(socket)}, nil
}

func (c *conn) ask(ctx context.Context, line string) (string, error) {
	deadline, _ := ctx.Deadline()
	if err := c.SetDeadline(deadline); err != nil {
		return "", err
	}
	if _, err := fmt.Fprintln(c, line); err != nil {
		return "", err
	}
	reply, err := c.replies.ReadString('\n')
	return strings.TrimSpace(reply), err
}

func (c *conn) Ping(ctx context.Context) error {
	_, err := c.ask(ctx, "ping")
	return err
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	var addrs []string
	for range 3 {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return err
		}
		defer listener.Close()
		go serve(listener)
		addrs = append(addrs, listener.Addr().String())
	}

	manager, err := connectionpool.NewConnectionManager(dial, connectionpool.Config{
		MaxConnections: 2,
		CheckAfterIdle: time.Nanosecond, // before every loan
		DiscardOnError: true,            // half a reply may be left in the stream
	})
	if err != nil {
		return err
	}
	defer manager.Close()

	// The third server takes the first one's slot. After "bye" the server hangs
	// up, and the health check replaces the connection before it is lent again.
	for _, request := range []struct {
		server int
		line   string
	}{{0, "one"}, {1, "two"}, {2, "three"}, {2, "bye"}, {2, "again"}} {
		err := manager.WithConnection(ctx, addrs[request.server], func(c *conn) error {
			reply, err := c.ask(ctx, request.line)
			fmt.Printf("server %d: %s\n", request.server, reply)
			return err
		})
		if err != nil {
			return err
		}
	}
	s := manager.Stats()
	fmt.Printf("%d dials, %d evicted, %d found dead\n", s.Dials, s.Closed.Evicted, s.Closed.Broken)
	return nil
}

func serve(listener net.Listener) {
	for {
		socket, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer socket.Close()
			for lines := bufio.NewScanner(socket); lines.Scan(); {
				if _, err := fmt.Fprintln(socket, strings.ToUpper(lines.Text())); err != nil || lines.Text() == "bye" {
					return
				}
			}
		}()
	}
}
