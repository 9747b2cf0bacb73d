package activity

import (
	"strings"
	"testing"
	"time"
)

func TestReadings(t *testing.T) {
	flow := [][2]uint64{{1, 1}, {2, 2}, {3, 3}, {9, 9}}
	for want, counters := range map[string][][2]uint64{
		"sent, , heard, ": {{1, 0}, {1, 0}, {0, 1}, {0, 0}},
		"sentheard, sentheard, sentheard, flowing, stalled":   append(flow[:4:4], [2]uint64{12, 0}),
		"sentheard, sentheard, sentheard, flowing, heard":     append(flow[:4:4], [2]uint64{0, 12}),
		"sentheard, sentheard, sentheard, flowing, sentheard": append(flow[:4:4], [2]uint64{0, 0}),
	} {
		tr, got := tracker{}, []string{}
		for _, now := range counters {
			tr.get(Channel{}).now = now
			r := tr.reading(time.Time{})
			got = append(got, strings.Repeat("sent", len(r.Sent))+strings.Repeat("heard", len(r.Heard))+strings.Repeat("flowing", len(r.Flowing))+strings.Repeat("stalled", len(r.Stalled)))
		}
		if strings.Join(got, ", ") != want {
			t.Errorf("got %q, want %s", got, want)
		}
	}
	tr := tracker{}
	if tr.get(Channel{}).logged = 1 << sent; len(tr.reading(time.Time{}).Sent) != 1 || len(tr) != 0 {
		t.Error("a logged packet must count once, though its counter has gone")
	}
}
