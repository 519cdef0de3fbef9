package mysql_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	driver "github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	cp "github.com/connectionpool/connectionpool"
	"github.com/connectionpool/connectionpool/internal/testkit/dialertest"
	"github.com/connectionpool/connectionpool/mysql"
)

// read returns what a dialer makes of dsn. It dials nothing.
func read(dsn string) (config *driver.Config, d cp.Details, err error) {
	dialer, err := mysql.NewDialer(dsn, mysql.WithBeforeConnect(func(_ context.Context, _ cp.Details, c *driver.Config) error {
		config = c
		return errors.New("seen")
	}))
	if err != nil {
		return nil, d, err
	}
	_, _ = dialer.Dial(context.Background(), cp.Details{Auth: cp.Auth{User: "u"}, Database: "d"})
	return config, dialer.Details(), nil
}

func TestURLsAsPlatformsGiveThem(t *testing.T) {
	for dsn, want := range map[string]string{
		"mysql://app:pw@db:3307/shop?parseTime=true&loc=Asia/Tokyo":  "app pw db:3307 shop true ",
		"mysql://app:p%2Fw@db/shop?reconnect=true&ssl-mode=REQUIRED": "app p/w db:3306 shop false skip-verify",
		"mariadb://app:p@w@[::1]:1?sslaccept=strict":                 "app p@w [::1]:1  false true",
		`mysql2://app:pw@db/shop?ssl={"rejectUnauthorized":true}`:    "app pw db:3306 shop false true",
		"mysql://app@[::1]/shop?tls=true&ssl=true":                   "app  [::1]:3306 shop false true",
		"mysql://app:p%40w@tcp(db)/shop":                             "app p@w db:3306 shop false ",
		"app:p://w@tcp(db)/shop?sslMode=VERIFY_IDENTITY":             "app p://w db:3306 shop false true",
	} {
		config, d, err := read(dsn)
		require.NoError(t, err, dsn)
		assert.Equal(t, want, fmt.Sprintf("%s %s %s %s %t %s", d.Auth.User, d.Auth.Password, config.Addr, d.Database, config.ParseTime, config.TLSConfig))
		assert.Empty(t, config.Params, dsn)
	}
	for params, cause := range map[string]string{
		"ssl-ca=/etc/ca.pem": "ssl-ca", "ssl-mode=VERIFY_CA": "ssl-mode", "requireSSL=true": "requireSSL", "Password=pw": "Password", "tls=true&ssl=false": "twice",
		"ssl-mode=VERIFY_IDENTITY&tls=preferred": "twice", "tls=preferred&ssl-mode=VERIFY_IDENTITY": "twice", "socket=/tmp/mysql.sock": "unix(path)",
	} {
		_, _, err := read("mysql://app@db/shop?" + params)
		require.ErrorContains(t, err, cause)
	}
	for _, dsn := range []string{"mysql://app@one,two/shop", "mysql://app@one:1,two:2/shop", "app@tcp(one:1,two:2)/shop"} {
		_, _, err := read(dsn)
		require.Error(t, err, dsn)
	}

	server := shared.Get(t)
	d := server.Tenant(t)
	p := openAt(t, "mysql://"+server.Addr()+"?ssl-mode=REQUIRED", d, 1)
	var cipher string
	require.NoError(t, p.View().QueryRow("SHOW SESSION STATUS LIKE 'Ssl_cipher'").Scan(new(string), &cipher))
	assert.NotEmpty(t, cipher)
}

func TestADrawnPasswordIsReadWholeOrRefused(t *testing.T) {
	for _, form := range []string{
		"mysql://app:%s@db/shop", "mysql://app:%s@db:3306", "mysql://app:%s@tcp(db)/shop", "app:%s@tcp(db)/shop", "app:%s@tcp(db)", "app:%s@db/shop", "Server=db;Uid=app;Pwd=%s",
	} {
		for password := range dialertest.OddPasswords {
			dsn := fmt.Sprintf(form, password)
			config, d, err := read(dsn)
			if err != nil {
				assert.NotRegexp(t, dialertest.PasswordPart, err.Error(), dsn)
				continue
			}
			assert.Equal(t, password, d.Auth.Password, dsn)
			assert.NotRegexp(t, dialertest.PasswordPart, fmt.Sprint(config.Net, config.Addr, d.Auth.User, d.Database, config.Params), dsn)
		}
	}
}
