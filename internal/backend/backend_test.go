package backend_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool/internal/backend"
)

func TestALimitCoversThePlacesThatItMayApplyTo(t *testing.T) {
	ofRole := backend.ServerLimit{Server: "s", User: "ann"}
	assert.True(t, ofRole.Covers(backend.ServerLimit{Server: "s", User: "ann", Database: "any"}))
	assert.True(t, ofRole.Covers(backend.ServerLimit{}), "a connection that cannot say where it is")
	assert.False(t, ofRole.Covers(backend.ServerLimit{Server: "s", User: "bob"}))
	assert.False(t, ofRole.Covers(backend.ServerLimit{Server: "other", User: "ann"}))
	assert.False(t, backend.ServerLimit{Database: "a"}.Covers(backend.ServerLimit{Database: "b"}))
}
