package redact_test

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool/internal/redact"
)

func TestError(t *testing.T) {
	for _, c := range []struct{ secret, text, want string }{
		{"hunter2", "bad dsn uhunter2x", "bad dsn u[redacted]x"},
		{"a b&c/d", "u:a%20b&c%2Fd@h?p=a+b%26c%2Fd", "u:[redacted]@h?p=[redacted]"},
		{`it's "x"`, `'it\'s "x"' "it's \"x\""`, `'[redacted]' "[redacted]"`},
		{"e", "refused: password=e", "refused: password=[redacted]"},
		{"\xff", "password=\xff", "password=[redacted]"},
		{"", "refused", "refused"},
	} {
		original := errors.New(c.text)
		err := redact.Error(original, c.secret)
		assert.EqualError(t, err, c.want)
		assert.ErrorIs(t, err, original)
	}
}
