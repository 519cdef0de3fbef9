// Demo has many tenants write and read through one small pool, checks every
// tenant's data, and prints what the pool did.
//
// It runs on SQLite files in a temporary folder and, if PostgreSQL is installed, on
// databases and on schemas in a throwaway server. With -postgres it uses that server
// instead, and drops what it has made there. With -serve it shows the pool's page.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"

	"github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/testdb"
)

type options struct {
	tenants, limit int
	server, layout string
	serve          bool
}

func main() {
	var o options
	flag.IntVar(&o.tenants, "tenants", 50, "how many tenants")
	flag.IntVar(&o.limit, "cap", 8, "the most connections")
	flag.StringVar(&o.server, "postgres", "", "a superuser's connection string, to use that server")
	flag.StringVar(&o.layout, "layout", "", "only one of files, databases and schemas")
	flag.BoolVar(&o.serve, "serve", false, "serve the pool's page on loopback, while a noisy tenant meets quiet ones")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Stdout, o)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func (o options) layouts() ([]string, error) {
	all := []string{"files", "databases", "schemas"}
	switch {
	case o.tenants < 1:
		return nil, fmt.Errorf("-tenants is %d, and must be at least 1", o.tenants)
	case o.layout == "files" && o.server != "":
		return nil, errors.New("-layout files is SQLite, and cannot go with -postgres")
	case slices.Contains(all, o.layout):
		return []string{o.layout}, nil
	case o.layout != "":
		return nil, fmt.Errorf("-layout is %q, and must be one of %q", o.layout, all)
	case o.server != "":
		return []string{"databases"}, nil
	case o.serve:
		return []string{"files"}, nil
	}
	return all, nil
}

func run(ctx context.Context, out io.Writer, o options) error {
	layouts, err := o.layouts()
	if err != nil {
		return err
	}
	for _, layout := range layouts {
		if layout != "files" && o.server == "" {
			var stop func()
			o.server, stop, err = startPostgres()
			if errors.Is(err, testdb.ErrNotInstalled) && o.layout == "" {
				_, err = fmt.Fprintln(out, "PostgreSQL is left out:", err)
				return err
			} else if err != nil {
				return err
			}
			defer stop()
		}
		if err := runLayout(ctx, out, o, layout); err != nil {
			return err
		}
	}
	return nil
}

func runLayout(ctx context.Context, out io.Writer, o options, layout string) (err error) {
	names, job := make([]string, o.tenants), takeOrders
	for i := range names {
		names[i] = fmt.Sprint("tenant", i)
	}
	if o.serve {
		names, job = cast, serve
	}
	site, err := newSite(layout, o.server, names)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, site.tearDown()) }()
	pool, err := connectionpool.New(site.dialer, connectionpool.Config{MaxConnections: o.limit})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, pool.Close()) }()
	if err := site.setUp(ctx); err != nil {
		return err
	}
	return job(ctx, out, site, pool)
}
