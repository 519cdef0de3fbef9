package sqlbridge

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/connectionpool/connectionpool/internal/frames"
)

// startForView borrows a connection for the caller's tenant, and gives it the constraint
// settings that the tenant has made through this view.
func (h *handle[K]) startForView(ctx context.Context, l *loan, stack *frames.Stack) error {
	h.spansStatements = h.spansStatements || isOnConn(stack)
	borrowing, err := h.findTenant(ctx)
	if err != nil {
		return NotSent(err)
	}
	if err := h.bridge.start(borrowing, Request[K]{Key: h.tenant.key, Stack: stack, WaitOnly: h.spansStatements}, l); err != nil {
		return err
	}
	if err := h.settings.apply(ctx, l, h.tenant); err != nil {
		l.discard()
		return err
	}
	return nil
}

// findTenant sets h.tenant for the first call of a loan, and returns the context to borrow with.
// A sql.Conn belongs to the context that made it, so that one decides, and not the call's.
func (h *handle[K]) findTenant(ctx context.Context) (_ context.Context, err error) {
	owner := ctx
	if h.takenWith != nil {
		owner = h.takenWith
	} else if h.keyOf != nil && h.spansStatements {
		return nil, errOwnerUnknown
	}
	if h.keyOf == nil {
		h.tenant.key = *h.key
	} else {
		h.tenant.key, err = h.keyOf(owner)
	}
	if err != nil {
		return nil, fmt.Errorf("connectionpool: finding the call's tenant: %w", err)
	}
	h.tenant.target = TargetIn(owner)
	if sameContext(owner, ctx) {
		return ctx, nil
	}
	if err := h.checkTenant(ctx); err != nil {
		return nil, err
	}
	return WithTarget(WithValuesOf(ctx, owner), h.tenant.target), nil
}

// sameContext is a == b, for contexts of any type. Some cannot be compared.
func sameContext(a, b context.Context) bool {
	kind := reflect.TypeOf(a).Kind()
	return (kind == reflect.Pointer || a == context.Background()) && a == b
}

// checkTenant refuses a call on a view's Tx or Conn whose context names another tenant or target.
func (h *handle[K]) checkTenant(ctx context.Context) error {
	if !h.isView() {
		return nil
	}
	if target := TargetIn(ctx); target != "" && target != h.tenant.target {
		return errOtherTenant
	}
	if h.keyOf == nil {
		return nil
	}
	if key, err := h.keyOf(ctx); err == nil && key != h.tenant.key {
		return errOtherTenant
	}
	return nil
}

var errOwnerUnknown = errors.New("connectionpool: database/sql has not said whose this Conn is, since it had to wait under SetMaxOpenConns: " +
	"take another, and leave the limit to the pool")

var errOtherTenant = errors.New("connectionpool: the call names another tenant or target than that of its Tx or Conn")

// A viewTenant is the tenant and the target of a view's loan.
type viewTenant[K comparable] struct {
	key    K
	target string
}
