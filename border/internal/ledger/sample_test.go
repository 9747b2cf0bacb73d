package ledger

import (
	"testing"

	"github.com/nira/nira/internal/compat"
)

func TestTheSampleKeepsItsCounts(t *testing.T) {
	if r := compat.Bucket[record](t, compat.Database(t, 1, "border"), bucket)["b1>r1 n1"]; r.Customer != "N1" || r.SentBytes != 4496 || r.Seen[0].Received.Packets != 29 {
		t.Errorf("got %+v", r)
	}
}
