package mysql

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/go-sql-driver/mysql"

	"github.com/connectionpool/connectionpool/internal/dialkit"
)

var (
	scheme       = regexp.MustCompile(`^[\w+.=:-]*://`)
	knownScheme  = regexp.MustCompile(`(?i)^(mysql|mariadb)[\w+]*://$`)
	namesAServer = regexp.MustCompile(`(?i)mysql|mariadb`)
	address      = regexp.MustCompile(`(^|@)\w+\(`) // in the driver's form
)

// parse takes the driver's form or a URL. Its errors never quote what may be a part of a password.
func parse(dsn string) (*mysql.Config, error) {
	dsn = dialkit.Unquote(dsn)
	var config *mysql.Config
	var err error
	switch prefix := scheme.FindString(dsn); {
	case prefix == "", !namesAServer.MatchString(prefix) && address.MatchString(dsn): // a password may have :// in it
		config, err = parseDriversForm(dsn)
	case !knownScheme.MatchString(prefix):
		err = errors.New("a URL must begin with mysql:// or mariadb://, with nothing such as jdbc: or a variable's name before it")
	case address.MatchString(dsn[len(prefix):]): // as golang-migrate has it, with the login escaped
		if config, err = parseDriversForm(dsn[len(prefix):]); err == nil {
			config.User, config.Passwd = unescape(config.User), unescape(config.Passwd)
		}
	default:
		config, err = parseURL(dsn)
	}
	if err != nil {
		return nil, fmt.Errorf("malformed connection string: %w", err)
	}
	return config, nil
}

func unescape(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

func parseURL(text string) (*mysql.Config, error) {
	u, err := url.Parse(text)
	if err != nil || u.Fragment != "" || dialkit.HasStrayAt(text) || strings.Contains(strings.TrimPrefix(u.Path, "/"), "/") {
		return nil, dialkit.ErrBadURL
	}
	// The driver takes the last slash for the one before the database.
	config, err := parseDriversForm("tcp(" + u.Host + ")/?" + strings.ReplaceAll(u.RawQuery, "/", "%2F"))
	if err != nil {
		return nil, err
	}
	config.User, config.DBName = u.User.Username(), strings.TrimPrefix(u.Path, "/")
	config.Passwd, _ = u.User.Password()
	return config, nil
}

var errBadAddress = errors.New("the address must have the form tcp(host:port)/ or unix(path)/, with nothing but a login before it")

func parseDriversForm(dsn string) (*mysql.Config, error) {
	slash := strings.LastIndex(dsn, "/")
	if rest := dsn[slash+1:]; slash >= 0 && strings.Contains(address.FindString(rest), "@") { // that slash is in the password
		return nil, errBadAddress
	}
	head, query, _ := strings.Cut(dsn[slash+1:], "?")
	query, err := translateParams(query)
	if err != nil {
		return nil, err
	}
	if query != "" {
		head += "?" + query
	}
	config, err := mysql.ParseDSN(dsn[:slash+1] + head)
	if err != nil && strings.HasPrefix(err.Error(), "invalid dbname") {
		return nil, errors.New("the database's name has a % that begins no escape")
	}
	// The driver quotes what it took for the network, which may be the login.
	if err != nil && strings.HasPrefix(err.Error(), "default addr for network") || err == nil && strings.ContainsAny(config.Net, ` "':/=`) {
		return nil, errBadAddress
	}
	if err != nil || config.Net != "tcp" {
		return config, err
	}
	if strings.Contains(config.Addr, ",") {
		return nil, errors.New("it names several hosts, and the driver can dial only one")
	}
	if host, port, found := strings.Cut(config.Addr, "]]"); found { // the driver has put brackets around an IPv6 address that had them
		fixed := strings.TrimPrefix(host, "[") + "]" + port
		return mysql.ParseDSN(strings.Replace(config.FormatDSN(), config.Addr, fixed, 1))
	}
	return config, nil
}

// tlsModes has the driver's value of tls for what other clients are told. It does not check a certificate without its host's name.
var tlsModes = map[string]string{
	"sslmode=disabled": "false", "sslmode=disable": "false", "sslmode=preferred": "preferred", "sslmode=prefer": "preferred",
	"sslmode=required": "skip-verify", "sslmode=require": "skip-verify", "sslmode=verifyidentity": "true", "sslmode=verifyfull": "true",
	"sslaccept=strict": "true", "sslaccept=acceptinvalidcerts": "skip-verify",
	"ssl=false": "false", "ssl=true": "true", `ssl={"rejectunauthorized":true}`: "true", `ssl={"rejectunauthorized":false}`: "skip-verify",
	"usessl=false": "false", "usessl=true": "true",
}

// translateParams deals with the parameters of other clients, which the driver would send to the server as settings.
func translateParams(query string) (string, error) {
	var kept []string
	var tls string // as it has been given so far
	for param := range strings.SplitSeq(query, "&") {
		name, _, _ := strings.Cut(param, "=")
		plain := strings.ToLower(strings.NewReplacer("-", "", "_", "").Replace(unescape(param)))
		mode, isMode := tlsModes[plain]
		switch plainName, _, _ := strings.Cut(plain, "="); {
		case param == "", plainName == "reconnect": // the pool does that anyway
			continue
		case dialkit.IsLoginKey(name):
			return "", fmt.Errorf("%s is not a parameter, and would be sent as a setting: the login comes from each call", name)
		case slices.Contains([]string{"socket", "socketpath", "unixsocket", "host", "port"}, plainName):
			return "", fmt.Errorf("%s is not a parameter, and the dial would go elsewhere: write the address as tcp(host:port)/ or unix(path)/", name)
		case isMode:
			name, param = "tls", "tls="+mode
		case strings.HasPrefix(plainName, "ssl"), strings.HasSuffix(plainName, "ssl"):
			return "", fmt.Errorf("the driver has nothing like this %s: use tls=true, with its RegisterTLSConfig or WithBeforeConnect for your own certificates", name)
		}
		if name == "tls" {
			if tls != "" && tls != param {
				return "", errors.New("it says twice how to use TLS")
			}
			tls = param
		}
		kept = append(kept, param)
	}
	return strings.Join(kept, "&"), nil
}
