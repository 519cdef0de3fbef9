// Package redact keeps passwords out of the text of other packages' errors,
// which often quote the connection string.
package redact

import (
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// Mask stands in for a password.
const Mask = "[redacted]"

// A secret shorter than this is masked only as a whole word, or the password
// "e" would make every message unreadable.
const shortSecret = 6

// Error returns err with secret masked in its text, both as typed and as a
// connection string would escape it. errors.Is and errors.As still see err.
func Error(err error, secret string) error {
	if err == nil || secret == "" {
		return err
	}
	original := err.Error()
	text := original
	for _, form := range spellings(secret) {
		text = mask(text, form)
	}
	if text == original {
		return err
	}
	return &masked{text: text, unwrap: func() error { return err }}
}

func spellings(secret string) []string {
	quoted := strconv.Quote(secret)
	return []string{
		url.QueryEscape(secret),
		url.PathEscape(secret),
		strings.TrimPrefix(url.UserPassword("", secret).String(), ":"),
		quoted[1 : len(quoted)-1],
		strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(secret),
		secret,
	}
}

func mask(text, secret string) string {
	if len(secret) < shortSecret {
		if word, err := regexp.Compile(`(^|\W)` + regexp.QuoteMeta(secret) + `(\W|$)`); err == nil {
			return word.ReplaceAllString(text, "${1}"+Mask+"${2}")
		}
	}
	return strings.ReplaceAll(text, secret, Mask)
}

type masked struct {
	text   string
	unwrap func() error // a func, so that %#v cannot print the original
}

func (m *masked) Error() string { return m.text }
func (m *masked) Unwrap() error { return m.unwrap() }
