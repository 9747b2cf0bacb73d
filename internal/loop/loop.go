// Package loop gives a daemon's state one owning goroutine. Others hand it
// functions to run, and after each batch it works out what follows.
package loop

import (
	"context"
	"time"
)

// batch bounds the events between two flushes, so that a flood delays no deadline.
const batch = 64

// Loop is a queue of work for the owner.
type Loop struct {
	work chan func()
	done chan struct{}
}

// New returns a loop that is not yet running.
func New() *Loop { return &Loop{make(chan func(), batch), make(chan struct{})} }

// Post queues f. It must not be called from the loop itself.
func (l *Loop) Post(f func()) {
	select {
	case l.work <- f:
	case <-l.done:
	}
}

// Call runs f, and waits for it. It fails only if the loop has ended.
func (l *Loop) Call(f func()) error {
	finished := make(chan struct{})
	l.Post(func() { f(); close(finished) })
	return l.Wait(finished)
}

// Wait waits for the loop to close a channel. It fails only if the loop has ended.
func (l *Loop) Wait(finished <-chan struct{}) error {
	select {
	case <-finished:
		return nil
	case <-l.done:
		return context.Canceled
	}
}

// Forward runs f after each signal, until the loop ends.
func (l *Loop) Forward(signals <-chan struct{}, f func()) {
	for {
		select {
		case <-signals:
			l.Post(f)
		case <-l.done:
			return
		}
	}
}

// Run works until the context ends. It calls flush at the start, after each
// batch, and at the deadline that flush last returned, if that is not zero.
func (l *Loop) Run(ctx context.Context, flush func(now time.Time) time.Time) {
	defer close(l.done)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		if deadline := flush(time.Now()); deadline.IsZero() {
			timer.Stop()
		} else {
			timer.Reset(time.Until(deadline))
		}
		select {
		case f := <-l.work:
			f()
		case <-timer.C:
		case <-ctx.Done():
			return
		}
		// What has already arrived is evidence that a deadline must not ignore.
		for range len(l.work) {
			(<-l.work)()
		}
	}
}

// Sleep waits, and reports whether the context is still alive.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Signal wakes the reader of a channel with room for one, and never waits.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
