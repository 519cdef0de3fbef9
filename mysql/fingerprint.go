package mysql

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"reflect"
	"time"

	"github.com/go-sql-driver/mysql"
)

// A fingerprint stands for all of a config but its database. What cannot be compared by value, such as a function,
// is taken by its address. So keep a config for as long as its fingerprint, or another value could get that address.
type fingerprint [sha256.Size]byte

func fingerprintOf(config *mysql.Config) fingerprint {
	database := config.DBName
	defer func() { config.DBName = database }()
	config.DBName = ""
	return sha256.Sum256(appendFields([]byte(config.FormatDSN()), reflect.ValueOf(config).Elem())) // the DSN has the fields that are not exported
}

func appendFields(text []byte, fields reflect.Value) []byte {
	for _, field := range fields.Fields() {
		if !field.CanInterface() || field.IsZero() {
			text = append(text, ';')
			continue
		}
		switch value := field.Interface().(type) {
		case *time.Location: // two may have one name
			_, offset := time.Unix(0, 0).In(value).Zone()
			text = fmt.Appendf(text, "%q %d;", value, offset)
		case *tls.Config:
			text = appendFields(text, field.Elem())
		case []tls.Certificate:
			for _, certificate := range value {
				text = fmt.Appendf(text, "%x;", certificate.Certificate)
			}
		case *x509.CertPool:
			text = fmt.Appendf(text, "%x;", value.Subjects()) //nolint:staticcheck // it leaves out the system's, which are the same for all
		default:
			switch field.Kind() {
			case reflect.Func: // fmt would give the address of its code, which all closures of one function share
				text = fmt.Appendf(text, "%x;", *(*uintptr)(field.Addr().UnsafePointer()))
			case reflect.Interface:
				text = fmt.Appendf(text, "%T %p;", value, value)
			default:
				text = fmt.Appendf(text, "%#v;", value)
			}
		}
	}
	return text
}
