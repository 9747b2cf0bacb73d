package xdp

import (
	"net/netip"
	"testing"

	"github.com/nira/nira/addressing"
)

// The maps are changed one entry at a time, under traffic.
func TestABranchNeverGetsSlotsThatAnotherIsStillUsing(t *testing.T) {
	var old layout
	for _, customers := range [][]uint32{{3, 50}, {4, 50}, {200, 50}, {0, 400}, {90, 0}, {900, 900}} {
		places := []Place{{Prefix: netip.MustParsePrefix("::/0")}}
		for i, count := range customers {
			held, _ := addressing.Subdivide(addressing.Global(), 8, uint32(i))
			places = append(places, Place{Prefix: held, Downhill: Kernel})
			for slot := range count {
				prefix, _ := addressing.Subdivide(held, 12, slot+1)
				places = append(places, Place{Prefix: prefix, Downhill: FirstNeighbour + Hop(i)})
			}
		}
		next := lay(places, nil, old.branches, 2000)
		if got := len(next.branches) + len(next.leaves) + len(next.slots); got != len(places) || len(next.slots) == 0 {
			t.Errorf("%v: %d of %d places are kept, %d in slots", customers, got, len(places), len(next.slots))
		}
		for index, s := range next.slots {
			if before, used := old.slots[index]; used && before != s || index >= 2000 {
				t.Fatalf("%v: slot %d goes from %v to %v", customers, index, before, s)
			}
		}
		old = next
	}
}
