package ports

import (
	"testing"
	"time"
)

func TestLoadMovesOnlyByNotableSteps(t *testing.T) {
	var c Counters
	s := sample{}.next(time.Now(), c)
	for _, step := range [][2]float64{{1e5, 0}, {100.2e6, 100e6}, {120e6, 100e6}, {80e6, 100e6}, {130e6, 130e6}, {1e5, 0}} {
		c.SentBytes += uint64(step[0] / 8 * pollEvery.Seconds())
		if s = s.next(s.at.Add(pollEvery), c); s.load != step[1] {
			t.Errorf("at %v bit/s it says %v, and not %v", step[0], s.load, step[1])
		}
	}
	if s = s.next(s.at.Add(pollEvery), Counters{}); s.load != 0 {
		t.Errorf("counters that start again give %v", s.load)
	}
}
