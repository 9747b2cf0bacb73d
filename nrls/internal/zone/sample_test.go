package zone

import (
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/nira/nira/internal/compat"
)

// A server would let the leases run out, so they are read here.
func TestTheSampleKeepsItsSerialAndItsLeases(t *testing.T) {
	const key = "updates nira.test."
	db, leased := compat.Database(t, 1, "nrls"), 0
	if s := compat.Bucket[state](t, db, stateBucket)[key]; s.Serial != 22 {
		t.Errorf("the state is %+v", s)
	}
	if err := db.Each(key, func(name, data []byte) error {
		var o overlay
		err := cbor.Unmarshal(data, &o)
		if again, _ := cbor.Marshal(o); !o.valid() || string(again) != string(data) {
			t.Errorf("%q is read as %+v", name, o)
		}
		leased += min(1, len(o.Leases))
		return err
	}); err != nil || leased != 20 {
		t.Errorf("%d names have leases: %v", leased, err)
	}
}
