package mysql

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/redact"
)

// A resetter makes a session as its dial did, before the hook ran.
type resetter struct {
	socket      *socket
	fingerprint fingerprint
	// The commands that go before and after the choice of the database. A bare reset
	// keeps the last borrower's role, and loses the character set and the DSN's parameters.
	before, after []command
	lowersNames   bool // the server keeps the names of databases in small letters
}

// loginSQL reads what a login has been given, and what a reset must leave of it. Only MariaDB reads /*M!, and only MySQL /*!80000.
const loginSQL = `SELECT CAST(CONNECTION_ID() AS BINARY), CAST(@@character_set_client AS BINARY), CAST(COALESCE(@@character_set_results, 'NULL') AS BINARY),
	CAST(@@collation_connection AS BINARY), CAST(CONCAT('' /*M! , COALESCE(CONCAT('` + "`" + `', REPLACE(CURRENT_ROLE(), '` + "`', '``'), '`" + `'), 'NONE') */
	/*!80000 , CURRENT_ROLE() */) AS BINARY), CAST(@@init_connect AS BINARY), CAST(@@lower_case_table_names AS BINARY), CAST(@@sql_mode AS BINARY),
	CAST(@@time_zone AS BINARY), CAST(DATABASE() AS BINARY), CAST(@connectionpool_probe AS BINARY)`

// errSpoiled marks a hindrance that was found by trying, which has left the session in doubt.
var errSpoiled = errors.New("the server, or a proxy before it, does not reset a session as a new one would be")

// newResetter tries a reset on a session that has just been dialed. Its error says why there can be none.
func (c *conn) newResetter(ctx context.Context, config *mysql.Config) (r *resetter, hindrance error) {
	socket, err := socketOf(c.DriverConn)
	if err != nil {
		return nil, err
	}
	dialed, err := queryRow(ctx, c.DriverConn, loginSQL)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errSpoiled, err)
	}
	client, results, collation, role, initConnect := dialed[1], dialed[2], dialed[3], dialed[4], dialed[5]
	if initConnect != "" {
		return nil, errors.New("the server has an init_connect, which a reset does not run again")
	}
	r = &resetter{socket: socket, fingerprint: fingerprintOf(config), lowersNames: dialed[6] == "1"}
	names := command{comQuery, fmt.Sprintf("SET character_set_client = '%s', character_set_results = %s, collation_connection = '%s'", client, results, collation)}
	r.before = []command{{code: comResetConnection}, names}
	if !strings.HasPrefix(client, "utf8") { // the name of the database is read in that character set
		r.before[1].text, r.after = "SET NAMES utf8mb4", []command{names}
	}
	if role != "" { // older servers have no roles
		r.before = append(r.before, command{comQuery, "SET ROLE " + role})
	}
	if len(config.Params) > 0 {
		r.after = append(r.after, command{comQuery, setParams(config)})
	}

	ctx, cancel := context.WithTimeout(ctx, backend.CleanupTimeout)
	defer cancel()
	err = c.Run(ctx, "SET @connectionpool_probe = 1")
	if err == nil {
		err = c.reset(ctx, r, config.DBName)
	}
	var after []string
	if err == nil {
		after, err = queryRow(ctx, c.DriverConn, loginSQL)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", errSpoiled, err)
	case !slices.Equal(dialed, after):
		return nil, errSpoiled
	}
	return r, nil
}

// setParams returns the statement with which the driver sets the DSN's own parameters.
func setParams(config *mysql.Config) string {
	dsn := strings.Replace(config.FormatDSN()[strings.LastIndex(config.FormatDSN(), "/"):], "?", "&", 1)
	assignments := slices.SortedFunc(maps.Keys(config.Params), func(a, b string) int {
		return cmp.Compare(strings.Index(dsn, "&"+a+"="), strings.Index(dsn, "&"+b+"="))
	})
	for i, name := range assignments {
		assignments[i] = name + " = " + config.Params[name]
	}
	return "SET " + strings.Join(assignments, ", ")
}

// reset makes the session new, in database unless that is empty. If the error matches backend.ErrRefused, only the database is at fault.
func (c *conn) reset(ctx context.Context, r *resetter, database string) error {
	commands := r.before
	if database != "" {
		commands = slices.Concat(r.before, []command{{comInitDB, database}}, r.after)
	}
	refusals, misleads, err := r.socket.send(ctx, commands)
	if err != nil {
		_ = r.socket.conn.Close() // so that the driver cannot take a late answer for its own
		return err
	}
	for i, refusal := range refusals {
		if refusal != nil && commands[i].code == comInitDB {
			return backend.Mark(classify(refusal, c.place), backend.ErrRefused)
		} else if refusal != nil {
			return refusal
		}
	}
	if misleads {
		return c.Ping(ctx) // or it would escape arguments for the last tenant's sql_mode
	}
	return nil
}

// Switch makes the session that of another tenant with the same Auth.
func (c *conn) Switch(ctx context.Context, database string, _ backend.Location) error {
	d, details := c.dialer, c.Details
	details.Database = database
	config, err := d.config(ctx, details)
	if err != nil {
		return c.decline(ctx, backend.Mark(fmt.Errorf("mysql: %w", redact.Error(err, details.Auth.Password)), backend.ErrRefused))
	}
	if d.dependsOnTenant() {
		if f := fingerprintOf(config); f != c.resetter.fingerprint {
			d.sharing.remember(details, f)
			return c.decline(ctx, backend.ErrElsewhere)
		}
	}

	c.Restart(details)
	c.tenant.Store(&details)
	c.databaseDropped, c.inspection = false, nil
	err = c.reset(ctx, c.resetter, config.DBName)
	if err == nil {
		err = c.enter(ctx, config.DBName)
	}
	if err != nil {
		return fmt.Errorf("mysql: %w", redact.Error(err, config.Passwd))
	}
	return nil
}

// decline returns why, once the session has nothing left of its last tenant's.
func (c *conn) decline(ctx context.Context, why error) error {
	return cmp.Or(c.reset(ctx, c.resetter, ""), why)
}

// enter does what follows a dial, for a session that has been reset.
func (c *conn) enter(ctx context.Context, database string) error {
	if c.wanted.database = database; c.resetter.lowersNames {
		c.wanted.database = strings.ToLower(database)
	}
	if c.AfterConnect != nil {
		c.mayBeRunning = true
		switch err := c.RunAfterConnect(ctx); {
		case err != nil && c.IsValid():
			return c.decline(ctx, backend.Mark(err, backend.ErrRefused))
		case err != nil:
			return dialkit.HookError(err)
		}
		row, err := queryRow(ctx, c.DriverConn, "SELECT "+modeSQL)
		if err != nil {
			return err
		}
		wasReadOnly := c.wanted.serverReadOnly // so that a demotion is still noticed
		c.wanted = modeOf(row)
		c.wanted.serverReadOnly, c.mayBeRunning = wasReadOnly, false
	}
	return c.noteWrites(ctx)
}
