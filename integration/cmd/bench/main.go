// Bench measures the pool beside its peers, on servers that it starts itself.
// It prints Markdown tables. docs/performance.md explains the method.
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
	"regexp"
	"runtime/pprof"
	"slices"
)

func main() {
	slog.SetLogLoggerLevel(slog.LevelError) // some loads are meant to overwhelm the pool
	log.SetFlags(0)
	main := run
	if os.Getenv(replicaEnv) != "" {
		main = runReplica
	}
	if err := main(); err != nil {
		log.Fatal("bench: ", err)
	}
}

func run() error {
	var (
		only    = flag.String("only", "", "run the workloads whose name matches this regular expression")
		who     = flag.String("who", "", "run the contenders whose name matches this regular expression")
		runs    = flag.Int("runs", 3, "runs of each contender")
		docs    = flag.String("docs", "", "measure only what the manual shows, and rewrite its table and its chart in this folder")
		profile = flag.String("cpuprofile", "", "write a CPU profile to this file")
	)
	flag.Parse()
	onlyPattern, onlyErr := regexp.Compile(*only)
	whoPattern, whoErr := regexp.Compile(*who)
	if err := errors.Join(onlyErr, whoErr); err != nil {
		return err
	}
	if *runs < 1 {
		return fmt.Errorf("-runs is %d, and must be at least 1", *runs)
	}
	if *docs != "" && *only+*who != "" {
		return errors.New("-docs needs every figure, so it cannot go with -only or -who")
	}
	if *profile != "" {
		file, err := os.Create(*profile)
		if err != nil {
			return err
		}
		defer file.Close()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	env := new(servers)
	defer env.stop()

	results := make(results)
	var done []workload
	for _, w := range workloads(env) {
		if *docs != "" {
			w.contenders = slices.DeleteFunc(w.contenders, func(c contender) bool { return !inManual(w.name, c.name) })
		}
		if !onlyPattern.MatchString(w.name) {
			continue
		}
		if err := results.measure(ctx, w, whoPattern, *runs); err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
		done = append(done, w)
	}
	report := results.report(done)
	for name, measure := range map[string]func() (string, error){"memory": env.measureMemory, "pauses and jobs": env.measurePausesAndJobs} {
		if *docs == "" && onlyPattern.MatchString(name) {
			section, err := measure()
			if err != nil {
				return err
			}
			report += section
		}
	}
	fmt.Print(results.targets(), "\n", report)
	if *docs == "" {
		return nil
	}
	return errors.Join(rewriteDocs(*docs, results.summary()), results.chart(*docs))
}

// measure runs w's contenders in rotation, so that drift falls on all alike.
func (r results) measure(ctx context.Context, w workload, who *regexp.Regexp, runs int) error {
	for run := range runs {
		for i := range w.contenders {
			c := w.contenders[(i+run)%len(w.contenders)]
			if !who.MatchString(c.name) {
				continue
			}
			if err := ctx.Err(); err != nil {
				return err
			}
			s, err := w.load.run(c, uint64(run))
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			key := entry{w.name, c.name}
			r[key] = append(r[key], s)
			log.Printf("%-44s %d/%d  %-32s %9.0f/s  p99 %-8s max %-8s %6.1f dials/1000",
				w.name, run+1, runs, c.name, s.rate, duration(s.p99), duration(s.longest), s.dials)
		}
	}
	return nil
}
