package lend_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/connectionpool/connectionpool/internal/lend"
)

func TestALimitCoversThePlacesThatItMayApplyTo(t *testing.T) {
	ofRole := lend.Place{Server: "s", User: "ann"}
	assert.True(t, ofRole.Covers(lend.Place{Server: "s", User: "ann", Database: "any"}))
	assert.True(t, ofRole.Covers(lend.Place{}), "a connection that cannot say where it is")
	assert.False(t, ofRole.Covers(lend.Place{Server: "s", User: "bob"}))
	assert.False(t, ofRole.Covers(lend.Place{Server: "other", User: "ann"}))
	assert.False(t, lend.Place{Database: "a"}.Covers(lend.Place{Database: "b"}))
}

func TestADialsContextHasItsPlacementAndTarget(t *testing.T) {
	p := lend.Placement{SharedDatabase: "shop", Target: "replica"}
	ctx := lend.WithPlacement(t.Context(), p)
	assert.Equal(t, p, lend.PlacementIn(ctx))
	assert.Equal(t, "replica", lend.TargetIn(ctx))
	assert.Zero(t, lend.PlacementIn(t.Context()))
}
