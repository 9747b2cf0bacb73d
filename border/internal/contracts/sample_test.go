package contracts

import (
	"fmt"
	"testing"

	"github.com/nira/nira/internal/compat"
	"github.com/nira/nira/tipp"
)

func TestTheSampleKeepsEachCustomersSlot(t *testing.T) {
	db := compat.Database(t, 1, "border")
	all := compat.Bucket[Contract](t, db, contractBucket)
	if c := all["n1"]; c.Relationship != tipp.Customer || c.Slot != 1 || c.Cost != 3 || fmt.Sprint(c.Memory.Granted) != "[3fff:1:1100::/40 fd8c:2150:938c:800::/53]" {
		t.Errorf("N1 has %+v", c)
	}
	if held := all["b1"].Memory.Held; len(held) != 1 || held[0].Prefix.String() != "3fff:1:1000::/36" || held[0].Validate() != nil {
		t.Errorf("B1 has given %+v", held)
	}
	if self := compat.Bucket[border](t, db, borderBucket)["self"]; self.Domain != "R1" || self.LastSlot != 3 || self.Holders[2] != "n3" {
		t.Errorf("the border is %+v", self)
	}
}
