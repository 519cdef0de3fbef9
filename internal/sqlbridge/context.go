package sqlbridge

import "context"

// WithValuesOf returns a context that ends with ctx alone. It has the values of ctx, and
// those of other for any key that ctx lacks.
func WithValuesOf(ctx, other context.Context) context.Context {
	return withValues{ctx, context.WithoutCancel(other)}
}

type withValues struct {
	context.Context
	other context.Context
}

func (w withValues) Value(key any) any {
	if value := w.Context.Value(key); value != nil {
		return value
	}
	return w.other.Value(key)
}

type targetKey struct{}

// WithTarget returns a context whose calls go to a target.
func WithTarget(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, targetKey{}, name)
}

// TargetIn returns the target of ctx, or "".
func TargetIn(ctx context.Context) string {
	name, _ := ctx.Value(targetKey{}).(string)
	return name
}
