package loop

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestARequestWaitsForItsConditionOrItsLimit(t *testing.T) {
	const holdsAfter, limit = time.Second, time.Minute
	for name, c := range map[string]struct {
		holds, none, dismissed bool
		want                   time.Duration
	}{
		"the condition comes to hold": {holds: true, want: holdsAfter},
		"it never does":               {want: limit},
		"there is none":               {none: true},
		"the request is dismissed":    {dismissed: true, want: holdsAfter},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, stop := context.WithCancel(t.Context())
				defer stop()
				l, waiters, holds, start := New(), &Waiters{}, false, time.Now()
				go l.Run(ctx, func(now time.Time) time.Time { waiters.Wake(now); return time.Time{} })
				defer time.AfterFunc(holdsAfter, func() {
					l.Post(func() {
						if holds = c.holds; c.dismissed {
							waiters.Dismiss()
						}
					})
				}).Stop()
				err := l.Await(ctx, waiters, limit, func(time.Time) Condition {
					if c.none {
						return nil
					}
					return func(time.Time) bool { return holds }
				})
				if waited := time.Since(start); err != nil || waited != c.want {
					t.Errorf("it waited %s, with the error %v; want %s", waited, err, c.want)
				}
				if synctest.Wait(); waiters.Len() != 0 {
					t.Errorf("%d are still waiting", waiters.Len())
				}
			})
		})
	}
}
