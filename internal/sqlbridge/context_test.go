package sqlbridge

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAContextTakesTheValuesOfAnotherButNotItsEnd(t *testing.T) {
	type key string
	other, endOther := context.WithCancel(context.WithValue(context.WithValue(t.Context(), key("both"), "other"), key("other"), "other"))
	own, endOwn := context.WithCancel(context.WithValue(t.Context(), key("both"), "own"))
	ctx := WithValuesOf(own, other)
	assert.Equal(t, "own", ctx.Value(key("both")))
	assert.Equal(t, "other", ctx.Value(key("other")))

	endOther()
	assert.NoError(t, context.Cause(ctx))
	endOwn()
	assert.ErrorIs(t, ctx.Err(), context.Canceled)
}
