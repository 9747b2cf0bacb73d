// Package fib derives a domain's forwarding tables from what TIPP knows. The
// border and the simulator share it.
package fib

import (
	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/tipp"
)

// Build returns the uphill, downhill and bridge tables. In the Core the caller
// fills the routing table.
func Build(s *tipp.Speaker) *forwarder.Tables {
	t, config := &forwarder.Tables{}, s.Config()
	towards := func(name addressing.Domain) forwarder.NextHop {
		n, _ := s.Neighbour(name)
		return forwarder.NextHop{Action: forwarder.Forward, Neighbour: n.Name, Down: !n.Up}
	}
	for _, c := range s.Chains() {
		t.Downhill.Set(c.Prefix, forwarder.NextHop{Action: forwarder.Blackhole})
		t.Downhill.Set(addressing.LAN(c.Prefix, config.SlotBits), forwarder.NextHop{Action: forwarder.Self})
		switch {
		case len(c.Path) > 1:
			t.Uphill.Set(c.Prefix, towards(c.Path[len(c.Path)-2]))
		case c.Peering():
			t.Uphill.Set(c.Prefix, forwarder.NextHop{Action: forwarder.Bridge})
			t.Bridge.Set(addressing.PeeringHalf(c.Peer, config.Domain), towards(c.Peer))
		default:
			t.Uphill.Set(addressing.Global(), forwarder.NextHop{Action: forwarder.Routing})
		}
	}
	for _, n := range s.Neighbours() {
		for _, prefix := range n.Granted {
			t.Downhill.Set(prefix, towards(n.Name))
		}
	}
	return t
}
