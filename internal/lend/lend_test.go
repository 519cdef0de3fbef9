package lend_test

import (
	"context"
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

func TestAContextTakesTheValuesOfAnotherButNotItsEnd(t *testing.T) {
	type key string
	other, endOther := context.WithCancel(context.WithValue(context.WithValue(t.Context(), key("both"), "other"), key("other"), "other"))
	own, endOwn := context.WithCancel(context.WithValue(t.Context(), key("both"), "own"))
	ctx := lend.WithValuesOf(own, other)
	assert.Equal(t, "own", ctx.Value(key("both")))
	assert.Equal(t, "other", ctx.Value(key("other")))

	endOther()
	assert.NoError(t, context.Cause(ctx))
	endOwn()
	assert.ErrorIs(t, ctx.Err(), context.Canceled)
}
