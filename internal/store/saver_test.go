package store

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestASaverLingersAndLosesNothingAtItsEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db, err := Open(t.TempDir(), "role")
		if err != nil {
			t.Fatal(err)
		}
		defer db.Close()
		expect := func(want int, when string) {
			t.Helper()
			synctest.Wait()
			if got, _, err := Get[int](db, "b", "k"); got != want || err != nil {
				t.Errorf("%s, %d is stored: %v", when, got, err)
			}
		}
		s := NewSaver(db)
		s.Linger = time.Second
		ctx, stop := context.WithCancel(t.Context())
		go s.Run(ctx, func(error) {})
		s.Put(Put("b", "k", 1))
		expect(0, "at once")
		time.Sleep(s.Linger)
		expect(1, "after lingering")
		s.Put(Put("b", "k", 2)) // in the pause after a write
		stop()
		expect(2, "at the end")
	})
}
