// Package race tries routes one after another, without giving up on any, and
// takes the first that works.
package race

import (
	"context"
	"errors"
	"time"
)

// laps is how often each route is tried, since a packet may simply be lost.
const laps = 3

// Stagger returns how long to give a route, whose last round trip is known, before
// the next is tried.
func Stagger(rtt time.Duration) time.Duration {
	return min(max(2*rtt, 20*time.Millisecond), 250*time.Millisecond)
}

// First starts the next route when one fails, or after the stagger, which grows
// with each lap. It ends with the context. A result that comes late goes to discard.
func First[Route, T any](ctx context.Context, routes []Route, stagger time.Duration, try func(context.Context, Route) (T, error), discard func(T)) (T, error) {
	type outcome struct {
		value T
		err   error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, running, failure := make(chan outcome), 0, errors.New("none answered in time")
	for started := 0; ctx.Err() == nil && (running > 0 || started < laps*len(routes)); started++ {
		if started < laps*len(routes) {
			running++
			go func() {
				value, err := try(ctx, routes[started%len(routes)])
				select {
				case outcomes <- outcome{value, err}:
				case <-ctx.Done():
					if err == nil {
						discard(value)
					}
				}
			}()
		}
		select {
		case o := <-outcomes:
			if running--; o.err == nil {
				return o.value, nil
			} else if ctx.Err() == nil {
				failure = o.err
			}
		case <-time.After(stagger << (2 * min(started/len(routes), laps))):
		case <-ctx.Done():
		}
	}
	var none T
	return none, failure
}
