package interior

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/algorithm"
	"github.com/nira/nira/internal/interior/discovery"
	"github.com/nira/nira/internal/interior/linkstate"
)

// onLAN is a router on a LAN for which b stands.
func onLAN(peers ...addressing.Domain) *linkstate.State {
	p := linkstate.Port{Name: "eth0", Designated: linkstate.End{Router: "b", Port: "eth0"}, Properties: algorithm.Properties{"cost": 1.0}}
	for _, name := range peers {
		p.Peers = append(p.Peers, linkstate.Peer{End: linkstate.End{Router: name, Port: "eth0"}, Sends: true, Hears: true})
	}
	return &linkstate.State{Ports: []linkstate.Port{p}}
}

func viewOfA(b *linkstate.State) *View {
	a := onLAN("b")
	links := []discovery.Link{{Port: discovery.Port{Name: "eth0"}, Adjacencies: []discovery.Adjacency{{Peer: a.Ports[0].Peers[0], Address: netip.MustParseAddr("fe80::b")}}}}
	return NewView(linkstate.Map{"a": a, "b": b, "c": onLAN("b")}.Graph("a"), links)
}

func TestResolve(t *testing.T) {
	v := viewOfA(onLAN("a", "c"))
	if got := v.Shortest["c"]; got.Address.String() != "fe80::b" {
		t.Errorf("a cannot hear c, and sends to %v, not to the designated router", got)
	}
	// The nodes are a, b, the LAN and c. The first link is a's.
	none := algorithm.None()
	if routes, err := v.Resolve(algorithm.Table{none, {Link: 0, Router: 1}, none, none}); err != nil || len(routes) != 1 {
		t.Error(routes, err)
	}
	for _, hop := range []algorithm.Hop{{Link: 0, Router: 0}, {Link: 0, Router: 2}, {Link: 1, Router: 3}, {Link: 99, Router: 1}, {Link: -1, Router: 1}} {
		if _, err := v.Resolve(algorithm.Table{none, none, none, hop}); err == nil || !strings.Contains(err.Error(), "is no neighbour") {
			t.Errorf("%v gives %v", hop, err)
		}
	}
	if _, err := v.Resolve(algorithm.Table{none}); err == nil {
		t.Error("a short table passes")
	}
}

func FuzzLinkState(f *testing.F) {
	f.Add(onLAN("a", "c").Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if s, err := linkstate.Decode(data); err == nil {
			for name, next := range viewOfA(s).Shortest {
				if name == "a" || next.Address.String() != "fe80::b" {
					t.Errorf("the route to %s is %v", name, next)
				}
			}
		}
	})
}
