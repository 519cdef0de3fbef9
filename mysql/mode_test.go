package mysql

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAServerMaySayThatItIsReadOnlyInWords(t *testing.T) {
	for value, want := range map[string]bool{"0": false, "OFF": false, "1": true, "ON": true, "NO_LOCK_NO_ADMIN": true} {
		assert.Equal(t, want, modeOf([]string{"1", value, "0", "NO_CHAIN", "db"}).serverReadOnly, value)
	}
	assert.NotContains(t, modeSQL, "@@read_only +", "which would make 0 of any word")
}
