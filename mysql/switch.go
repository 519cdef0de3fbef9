package mysql

import (
	"cmp"
	"context"
	"crypto/sha256"
	"database/sql/driver"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool/internal/backend"
	"github.com/connectionpool/connectionpool/internal/dialkit"
	"github.com/connectionpool/connectionpool/internal/redact"
)

// A resetter makes a session as its dial did, before the hook ran.
type resetter struct {
	socket      *socket
	config      *mysql.Config // which its fingerprint needs kept
	fingerprint fingerprint
	// The commands that go before and after the choice of the database. A bare reset
	// keeps the last borrower's role, and loses the character set and the DSN's parameters.
	before, after []command
	lowersNames   bool // the server keeps the names of databases in small letters

	account          string // as the server described it at the dial
	accountCheckedAt time.Time
}

// loginSQL reads what a login has been given, and what a reset must leave of it. Only MariaDB reads /*M!, and only MySQL /*!80000.
const loginSQL = `SELECT CAST(CONNECTION_ID() AS BINARY), CAST(@@character_set_client AS BINARY), CAST(COALESCE(@@character_set_results, 'NULL') AS BINARY),
	CAST(@@collation_connection AS BINARY), CAST(CONCAT('' /*M! , COALESCE(CONCAT('` + "`" + `', REPLACE(CURRENT_ROLE(), '` + "`', '``'), '`" + `'), 'NONE') */
	/*!80000 , CURRENT_ROLE() */) AS BINARY), CAST(@@init_connect AS BINARY), CAST(@@lower_case_table_names AS BINARY), CAST(@@sql_mode AS BINARY),
	CAST(@@time_zone AS BINARY), CAST(DATABASE() AS BINARY), CAST(@connectionpool_probe AS BINARY),
	CAST(CONCAT('' /*M! , @@max_statement_time */) AS BINARY), ` + defaultsSQL + ", " + modeSQL

// defaultsSQL is a digest of the server's defaults that the pool reads once, at the dial.
const defaultsSQL = `HEX(CRC32(CONCAT_WS(' ', @@global.autocommit, @@global.completion_type, HEX(@@global.init_connect)
	/*M! , @@global.tx_read_only, @@global.max_statement_time */ /*!50720 , @@global.transaction_read_only */)))`

// accountLasts is how long a session is switched without a look at its account. The server applies some changes only at a login.
const accountLasts = time.Second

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
	r = &resetter{socket: socket, config: config, fingerprint: fingerprintOf(config), lowersNames: dialed[6] == "1"}
	names := command{comQuery, fmt.Sprintf("SET character_set_client = '%s', character_set_results = %s, collation_connection = '%s'", client, results, collation)}
	first := names
	if !strings.HasPrefix(client, "utf8") { // the name of the database is read in that character set
		first.text, r.after = "SET NAMES utf8mb4", []command{names}
	}
	if timeLimit := dialed[11]; timeLimit != "" { // an account's own is set at a login, but not by a reset
		first.text += ", max_statement_time = " + timeLimit
	}
	// A reset keeps the history that SHOW PROFILES shows. The server trims it only after a profiled statement, so profiling is turned on for the next one.
	// And this statement fails if the defaults have changed, since it then gives a value that the variable cannot have.
	first.text += fmt.Sprintf(", profiling_history_size = 0, profiling = IF(%s = '%s', 'ON', '%s')", defaultsSQL, dialed[12], defaultsChanged)
	second := command{comQuery, "SET ROLE " + role}
	if role == "" { // older servers have no roles
		second.text = "DO 0"
	}
	r.before = []command{{code: comResetConnection}, first, second, {comQuery, "SET profiling = DEFAULT, profiling_history_size = DEFAULT"}}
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
	r.account, r.accountCheckedAt = c.describeAccount(ctx), time.Now()
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", errSpoiled, err)
	case !slices.Equal(dialed, after):
		return nil, errSpoiled
	}
	return r, nil
}

const defaultsChanged = "the defaults have changed"

// describeAccount returns the login's rights, limits and default roles. What the server will not say is left out.
func (c *conn) describeAccount(ctx context.Context) string {
	var text []byte
	for _, query := range []string{"SHOW GRANTS FOR CURRENT_USER", "SHOW CREATE USER CURRENT_USER"} {
		rows, err := c.DriverConn.QueryContext(ctx, query, nil)
		if err != nil {
			continue
		}
		for row := make([]driver.Value, len(rows.Columns())); rows.Next(row) == nil; {
			text = fmt.Appendf(text, "%s", row)
		}
		_ = rows.Close() // a session that has failed fails its next statement too
	}
	return fmt.Sprintf("%x", sha256.Sum256(text)) // the text has the hash of the password
}

// accountHasChanged follows a reset.
func (c *conn) accountHasChanged(ctx context.Context) bool {
	r := c.resetter
	if time.Since(r.accountCheckedAt) < accountLasts {
		return false
	}
	r.accountCheckedAt = time.Now()
	return c.describeAccount(ctx) != r.account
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
		switch {
		case refusal == nil:
		case commands[i].code == comInitDB:
			return backend.Mark(classify(refusal, c.limit), backend.ErrRefused)
		case strings.Contains(refusal.Error(), defaultsChanged):
			return backend.Mark(errors.New("the server's defaults have changed since the dial"), backend.ErrWornOut)
		default:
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
	if c.IsValid() && c.accountHasChanged(ctx) {
		err = backend.Mark(errors.New("the account has changed since the dial"), backend.ErrWornOut)
	}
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
	c.wanted.database = database
	if c.resetter.lowersNames {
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
