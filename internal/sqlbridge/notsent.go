package sqlbridge

import "errors"

// ErrNotSent is the root package's error of that name.
var ErrNotSent = errors.New("the call was not sent")

// NotSent marks the error of a call that has ended before it had a connection.
func NotSent(err error) error {
	if _, marked := err.(notSentError); marked || err == nil { //nolint:errorlint // a mark further down is another call's
		return err
	}
	return notSentError{err}
}

type notSentError struct{ error }

func (e notSentError) Unwrap() error      { return e.error }
func (notSentError) Is(target error) bool { return target == ErrNotSent }

// SafeToRetry is what pgconn.SafeToRetry looks for.
func (notSentError) SafeToRetry() bool { return true }

// MaybeSent returns the error of a call that has had a connection. It hides any mark of NotSent in err, which
// comes from a later attempt of that call, or from another call inside it.
func MaybeSent(err error) error {
	if !errors.Is(err, ErrNotSent) {
		return err
	}
	return maybeSentError{err}
}

// A maybeSentError has no Unwrap, since errors.Is would find the mark through that.
type maybeSentError struct{ error }

func (e maybeSentError) Is(target error) bool {
	return target != ErrNotSent && errors.Is(e.error, target)
}
func (e maybeSentError) As(target any) bool { return errors.As(e.error, target) }
func (maybeSentError) SafeToRetry() bool    { return false }
