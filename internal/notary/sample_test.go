package notary

import (
	"testing"

	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/internal/keys"
)

func TestTheSamplesKeepWhatGuardsAgainstReplays(t *testing.T) {
	if m := compat.Bucket[mark](t, compat.Database(t, 1, "agent"), markBucket)["border n1 r1"]; m.Serial != 1798126493837766 {
		t.Errorf("the mark is %+v", m)
	}
	db := compat.Database(t, 1, "audit")
	if key := compat.Bucket[keys.Public](t, db, keyBucket)["b1"]; key.String() != "rqVsIJuMzLWVJXJ8nZV1bW9IdX53FIAH5IAuscHwaLY=" {
		t.Errorf("B1's key is %s", key)
	}
	if serial := compat.Bucket[int64](t, db, serialBucket)["last"]; serial != 1798126493650986 {
		t.Errorf("the serial is %d", serial)
	}
}
