package connectionpool

import (
	"errors"
	"fmt"
)

var errGoexit = errors.New("its goroutine exited")

// work runs job, which calls a user's code, on a goroutine of its own. However
// the job ends, the manager gets the request that report makes of its error.
func (s *scheduler[K, C]) work(key K, job func() error, report func(error) request[K, C]) {
	inbox := s.inbox
	s.workers.Go(func() {
		err := errGoexit
		defer func() {
			if p := recover(); p != nil {
				err = fmt.Errorf("panic: %v", p)
			}
			inbox.send(report(withoutPassword(key, err)))
		}()
		err = job()
	})
}
