//go:build linux

package igp

import (
	"maps"
	"net"
	"net/netip"
	"testing"

	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/interior/linkstate"
	"github.com/nira/nira/internal/kernel"
)

func TestTheLongestWorkingRouteOfTheIGPWins(t *testing.T) {
	const bird, table = 12, 100
	gateway := netip.MustParseAddr("fe80::2")
	route := func(to string, link int, protocol uint8, table uint32) kernel.Listed {
		prefix, _ := netip.ParsePrefix(to) // none is the default route
		return kernel.Listed{Route: kernel.Route{To: prefix, Link: link, Via: gateway, Table: table}, Protocol: protocol}
	}
	onLink := route("fd00:1::/64", 2, bird, table)
	onLink.Via = netip.Addr{}
	chosen := choose([]kernel.Listed{
		route("", 1, bird, table), route("fd00::/64", 1, bird, table), onLink,
		route("fd00::b/128", 3, bird, table), route("fd00::b/128", 2, bird, table), route("fd00::b/128", 1, bird, table),
		route("fd00::c/128", 2, 178, table), route("fd00::c/128", 2, bird, table+1),
	}, table, []net.Interface{{Index: 1, Name: "one", Flags: net.FlagRunning}, {Index: 2, Name: "two", Flags: net.FlagRunning}, {Index: 3, Name: "cut"}})
	g, view := &IGP{}, &interior.View{Snapshot: &algorithm.Snapshot{}}
	g.hops.Store(&chosen)
	for i, address := range []any{"fd00::a", "fd00::b", "fd00::c", "fd00:1::d", "fd00:2::e", 1.0, nil} {
		view.Snapshot.Nodes = append(view.Snapshot.Nodes, algorithm.Node{Name: string(rune('a' + i)), Properties: algorithm.Properties{linkstate.Address: address}})
	}
	want := interior.Routes{"b": {Interface: "two", Address: gateway}, "c": {Interface: "one", Address: gateway}, "d": {Interface: "two", Address: netip.MustParseAddr("fd00:1::d")}}
	if got := g.Routes(view); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
