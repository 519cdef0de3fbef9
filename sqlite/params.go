package sqlite

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"modernc.org/sqlite"

	"github.com/connectionpool/connectionpool/internal/sqltext"
)

// WithParams sets the driver's own parameters, in the form of a URL's query, such as
// "_time_format=sqlite&_pragma=page_size(16384)". They apply before a file is put in WAL
// mode, and may replace the dialer's _txlock and busy_timeout.
//
// Set _time_format=sqlite for new files. By default a time is stored as Go prints it, which
// SQLite's date functions cannot read.
//
// [NewDialer] refuses a parameter that the driver does not know, one that would change which
// file is opened, and a journal mode.
func WithParams(query string) Option {
	return func(d *Dialer) { d.params = query }
}

// driverParams are those that the driver reads. It would ignore others in silence, or hand them to SQLite.
var driverParams = []string{
	"_auto_vacuum", "_busy_timeout", "_defensive", "_dqs", "_error_rc", "_fk", "_foreign_keys", "_inttotime", "_pragma", "_query_only",
	"_sync", "_synchronous", "_texttotime", "_time_format", "_time_integer_format", "_timeout", "_timezone", "_txlock", "_vacuum",
}

// completeParams checks the user's parameters, and adds the dialer's defaults.
func (d *Dialer) completeParams() error {
	params, err := url.ParseQuery(strings.TrimPrefix(d.params, "?"))
	if err != nil {
		return err
	}
	pragmas := strings.Join(params["_pragma"], " ")
	if params.Has("_journal") || params.Has("_journal_mode") || sqltext.Mentions(pragmas, "journal_mode") {
		return errors.New("the journal_mode cannot be set: files are always in WAL mode")
	}
	for name := range params {
		if !slices.Contains(driverParams, name) {
			return fmt.Errorf("the parameter %q is unknown, or would change which file is opened: use %s", name, strings.Join(driverParams, ", "))
		}
	}

	d.textToTime, _ = strconv.ParseBool(params.Get("_texttotime"))
	if !params.Has("_txlock") {
		params.Set("_txlock", "immediate")
	}
	if !params.Has("_busy_timeout") && !params.Has("_timeout") && !sqltext.Mentions(pragmas, "busy_timeout") {
		params.Add("_pragma", "busy_timeout(3600000)") // an hour, so in practice a writer's context decides
	}
	if d.params != "" {
		d.autoVacuum, err = tryParams(params.Encode())
		if err != nil {
			return err
		}
	}
	// To set auto_vacuum takes the write lock, even if it is the same, so the dial does that only if need be.
	isAutoVacuum := func(pragma string) bool {
		return sqltext.Mentions(pragma, "auto_vacuum") && !strings.Contains(pragma, ";")
	}
	if !params.Has("_auto_vacuum") && !params.Has("_vacuum") && !slices.ContainsFunc(params["_pragma"], isAutoVacuum) {
		d.autoVacuum = ""
	}
	params["_pragma"] = slices.DeleteFunc(params["_pragma"], isAutoVacuum)
	params.Del("_auto_vacuum")
	params.Del("_vacuum")
	d.params = params.Encode()
	return nil
}

// tryParams has the driver judge the values, on a database in memory, and returns the auto_vacuum that they give.
func tryParams(query string) (autoVacuum string, err error) {
	connector, err := sqlite.NewConnector("file::memory:?" + query)
	if err != nil {
		return "", err
	}
	conn, err := connector.Connect(context.Background())
	if err != nil {
		return "", err
	}
	autoVacuum, err = readPragma(context.Background(), conn.(driver.QueryerContext), "auto_vacuum")
	return autoVacuum, errors.Join(err, conn.Close())
}

func readPragma(ctx context.Context, conn driver.QueryerContext, name string) (string, error) {
	rows, err := conn.QueryContext(ctx, "PRAGMA "+name, nil)
	if err != nil {
		return "", err
	}
	row := make([]driver.Value, 1)
	err = rows.Next(row)
	return fmt.Sprint(row[0]), errors.Join(err, rows.Close())
}

// setAutoVacuum takes a mode's number, or "" for none.
func (c *conn) setAutoVacuum(ctx context.Context, mode string) error {
	if mode == "" {
		return nil
	}
	if present, err := readPragma(ctx, c.DriverConn, "auto_vacuum"); err != nil || present == mode {
		return err
	}
	return c.runWhenFree(ctx, "PRAGMA auto_vacuum = "+mode)
}
