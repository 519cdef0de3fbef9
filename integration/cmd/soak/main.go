// Soak keeps tenants working on servers of its own: PostgreSQL with each kind of scope, and
// then MariaDB. Each is behind a proxy, while one fault follows another. Last, the same work runs on SQLite files.
// It checks that nothing was lost or misplaced, and exits with 1 if anything was.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/integration/internal/heap"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
)

const (
	callerCount    = 20
	firstCap       = 6
	longestBackoff = 5 * time.Second
	heapSlack      = 1 << 20 // for what libraries set up at first use
)

func main() {
	log.SetFlags(0)
	length := flag.Duration("time", 2*time.Minute, "when to begin no further round of faults on each server")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, *length)
	stop()
	if err != nil {
		log.Fatal("soak: ", err)
	}
}

// A report prints figures, and remembers if one was wrong.
type report struct{ failed bool }

func (r *report) check(ok bool, format string, args ...any) {
	r.failed = r.failed || !ok
	fmt.Printf(map[bool]string{true: "ok    ", false: "FAIL  "}[ok]+format+"\n", args...)
}

func run(ctx context.Context, length time.Duration) error {
	r := new(report)
	before, heapBefore := runtime.NumGoroutine(), heap.Live()
	for _, start := range []func() (site, error){withSessionScopes, withTransactionScopes, startMariaDB} {
		server, err := start()
		if err != nil {
			return err
		}
		err = soakOnce(ctx, server, length, r)
		server.stop()
		if err != nil {
			return err
		}
	}
	if err := soakSQLite(ctx, length/4, r); err != nil {
		return err
	}

	after, proxys := goroutines(before)
	r.check(len(after) <= before, "goroutines: %d before, %d after, and %d that the proxy has left", before, len(after), proxys)
	if len(after) > before {
		log.Print(strings.Join(after, "\n\n"))
	}
	heapAfter := heap.Live()
	// The runtime keeps a stopped timer for a moment, and with it the last pool.
	for deadline := time.Now().Add(5 * time.Second); heapAfter > heapBefore+heapSlack && time.Now().Before(deadline); heapAfter = heap.Live() {
		time.Sleep(100 * time.Millisecond)
	}
	r.check(heapAfter <= heapBefore+heapSlack, "live heap: %d KiB before, %d KiB after", heapBefore>>10, heapAfter>>10)
	if r.failed {
		return errors.New("a check failed")
	}
	return nil
}

// goroutines waits for their number to fall, and returns the stacks of those that Toxiproxy has not started.
func goroutines(before int) (stacks []string, proxys int) {
	for deadline := time.Now().Add(5 * time.Second); runtime.NumGoroutine() > before && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
	dump := make([]byte, 1<<20)
	for stack := range strings.SplitSeq(string(dump[:runtime.Stack(dump, true)]), "\n\n") {
		if strings.Contains(stack, "created by github.com/Shopify/toxiproxy") {
			proxys++
		} else {
			stacks = append(stacks, stack)
		}
	}
	return stacks, proxys
}

// A soak is everything that the faults act on.
type soak struct {
	site  site
	link  *link
	pool  *connectionpool.ConnectionPool
	work  *work
	meter dialertest.Meter

	limit, peak, overruns           int
	storms, leftRunning, lateWrites int
}

func soakOnce(ctx context.Context, server site, length time.Duration, r *report) (err error) {
	s := &soak{site: server, limit: firstCap}
	s.link, err = newLink(server.addr())
	if err != nil {
		return err
	}
	defer s.link.Stop()
	dialer, err := server.dialer(s.link.Listen)
	if err != nil {
		return err
	}
	s.pool, err = connectionpool.New(s.meter.Wrap(dialer), connectionpool.Config{
		MaxConnections: firstCap, DialTimeout: 2 * time.Second, MaxLifetime: 10 * time.Second, HealthCheckInterval: time.Second,
		Logger: slog.New(slog.DiscardHandler), // the faults are meant
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.pool.Close()) }()
	s.work, err = newWork(ctx, server, s.pool)
	if err != nil {
		return err
	}
	fmt.Printf("%s: %d tenants and %d callers, with rounds of faults for %v\n", server, len(s.work.tenants), callerCount, length)

	stopWork := s.work.start(ctx)
	count, slowest, err := s.inflict(ctx, length)
	stopWork()
	if err != nil {
		return err
	}
	if err := s.work.audit(ctx, r); err != nil {
		return err
	}
	s.checkCap()
	r.check(s.overruns == 0, "cap: exceeded %d times; at most %d open, over %d dials and %d switches",
		s.overruns, s.peak, s.pool.Stats().Dials, s.pool.Stats().Switches)
	r.check(s.storms > 0 && s.leftRunning+s.lateWrites == 0, "timeouts: after %d storms, %d statements ran on and %d wrote later",
		s.storms, s.leftRunning, s.lateWrites)
	r.check(slowest <= longestBackoff, "recovery: every tenant was served within %v of the end of each of %d faults (limit %v)",
		slowest.Round(time.Millisecond), count, longestBackoff)
	return nil
}

// checkCap compares the most that were open since the last check with the cap.
func (s *soak) checkCap() {
	peak := s.meter.Peak()
	s.peak = max(s.peak, peak)
	if peak > s.limit {
		s.overruns++
	}
}

// inflict runs whole rounds of faults, and returns the longest recovery.
func (s *soak) inflict(ctx context.Context, length time.Duration) (count int, slowest time.Duration, err error) {
	for began := time.Now(); count == 0 || time.Since(began) < length; {
		for _, f := range slices.Concat(faults, s.site.ownFaults()) {
			time.Sleep(500 * time.Millisecond)
			if err := f.inflict(ctx, s); err != nil {
				return 0, 0, fmt.Errorf("%s: %w", f.name, err)
			}
			took, err := s.work.awaitRecovery(ctx)
			if err != nil {
				return 0, 0, fmt.Errorf("after %s: %w", f.name, err)
			}
			log.Printf("%6s  %-24s all served again after %v", time.Since(began).Round(time.Second), f.name, took.Round(time.Millisecond))
			count, slowest = count+1, max(slowest, took)
		}
	}
	return count, slowest, nil
}
