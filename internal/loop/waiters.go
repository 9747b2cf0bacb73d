package loop

import (
	"context"
	"slices"
	"time"
)

// Condition is what a request waits for. The loop asks it.
type Condition func(now time.Time) bool

// Waiters are the requests that wait for the network. They belong to a loop. The zero value has none.
type Waiters struct{ list []waiter }

type waiter struct {
	ready Condition
	done  chan struct{}
}

// Len returns how many are waiting.
func (w *Waiters) Len() int { return len(w.list) }

// Wake ends the wait of each whose condition holds.
func (w *Waiters) Wake(now time.Time) {
	w.list = slices.DeleteFunc(w.list, func(each waiter) bool {
		ready := each.ready(now)
		if ready {
			close(each.done)
		}
		return ready
	})
}

// Dismiss ends every wait.
func (w *Waiters) Dismiss() {
	for _, each := range w.list {
		close(each.done)
	}
	w.list = nil
}

// Await runs start in the loop, and waits until a Wake finds that the condition which it returns
// holds, or until the time is up. It does not wait for a nil one. It fails only if the loop has ended.
func (l *Loop) Await(ctx context.Context, w *Waiters, limit time.Duration, start func(now time.Time) Condition) error {
	done, timeUp := make(chan struct{}), time.After(limit)
	if err := l.Call(func() {
		if ready := start(time.Now()); ready == nil {
			close(done)
		} else {
			w.list = append(w.list, waiter{ready, done})
		}
	}); err != nil {
		return err
	}
	select {
	case <-done:
		return nil
	case <-timeUp:
	case <-ctx.Done():
	}
	return l.Call(func() { w.list = slices.DeleteFunc(w.list, func(each waiter) bool { return each.done == done }) })
}
