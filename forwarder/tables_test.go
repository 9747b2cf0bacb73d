package forwarder

import (
	"net/netip"
	"testing"

	"github.com/nira/nira/addressing"
)

func TestALookupAllocatesNothing(t *testing.T) {
	var tables Tables
	ours, theirs, prefix := addressing.PeeringHalf("R2", "R3"), addressing.PeeringHalf("R3", "R2"), netip.MustParsePrefix
	towards := func(name addressing.Domain) NextHop { return NextHop{Action: Forward, Neighbour: name} }
	tables.Downhill.Set(prefix("3fff:1::/40"), towards("N1"))
	tables.Uphill.Set(prefix("3fff:2::/36"), towards("B2"))
	tables.Uphill.Set(addressing.Global(), NextHop{Action: Routing})
	tables.Uphill.Set(ours, NextHop{Action: Bridge})
	tables.Bridge.Set(theirs, towards("R3"))
	tables.Routing.Set(prefix("3fff:3::/32"), towards("B3"))
	one, two, three := netip.MustParseAddr("3fff:1::1"), netip.MustParseAddr("3fff:2::1"), netip.MustParseAddr("3fff:3::1")
	for want, pair := range map[addressing.Domain][2]netip.Addr{"N1": {three, one}, "B2": {two, three}, "B3": {one, three}, "R3": {ours.Addr(), theirs.Addr()}} {
		var got NextHop
		var accepted bool
		allocations := testing.AllocsPerRun(100, func() { got, accepted = tables.Lookup(pair[0], pair[1]), tables.Accepts(want, pair[1], pair[0]) })
		if allocations != 0 || got != towards(want) || !accepted {
			t.Errorf("towards %s: got %v, %t, with %v allocations", want, got, accepted, allocations)
		}
	}
}
