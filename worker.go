package connectionpool

import (
	"errors"
	"fmt"
)

var errGoexit = errors.New("its goroutine exited")

// runWorker runs job, which calls a user's code, on a goroutine of its own. However
// the job ends, the manager gets the request that report makes of its error.
func (t *tenant) runWorker(job func() error, report func(error) request) {
	inbox, details := t.manager.inbox, t.name.details()
	t.manager.workers.Go(func() {
		err := errGoexit
		defer func() {
			if p := recover(); p != nil {
				err = fmt.Errorf("panic: %v", p)
			}
			sendReport(inbox, details, err, report)
		}()
		err = job()
	})
}

// sendReport sends the request that report makes of err. The methods of err are a user's code too, and those of
// a nil pointer panic. So they are tried here, and an error that fails is replaced before any caller gets it.
func sendReport(in *inbox, details Details, err error, report func(error) request) {
	var r request
	defer func() {
		if r == nil {
			r = report(details.withoutPassword(fmt.Errorf("an error of the type %T, whose methods panic: %v", err, recover())))
		}
		in.send(r)
	}()
	if err != nil {
		_, _ = err.Error(), classify(err)
		_ = errors.Is(err, errGoexit) // which nothing wraps, so this visits every error that err does
	}
	r = report(details.withoutPassword(err))
}
