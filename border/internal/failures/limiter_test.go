package failures

import (
	"net/netip"
	"testing"
	"time"
)

func TestAFloodFromOneSourceSilencesNoOther(t *testing.T) {
	l, now, source, sent := newLimiter(), time.Unix(0, 0), netip.MustParseAddr("3fff::1"), 0
	for range 100_000 { // in one second
		if now = now.Add(10 * time.Microsecond); l.allow(now, source) {
			sent++
		}
	}
	if want := sourceBurst + perSource; sent < want-1 || sent > want {
		t.Errorf("%d errors, want %d", sent, want)
	}
	others := 0
	for range 100 {
		if source = source.Next(); l.allow(now, source) {
			others++
		}
	}
	if others < 95 { // a few may share its bucket
		t.Errorf("only %d of 100 other sources get an error", others)
	}
}
