// Package fib derives a domain's forwarding tables from what TIPP knows. The
// border and the simulator share it.
package fib

import (
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/speaker"
	"github.com/nira/nira/tipp"
)

// Table is one of the three that TIPP fills.
type Table int

// The tables.
const (
	Downhill Table = iota
	Uphill
	Bridge
)

// Build returns the uphill, downhill and bridge tables. In the Core the caller
// fills the routing table.
func Build(s *speaker.Speaker) *forwarder.Tables {
	t := &forwarder.Tables{}
	tables := [...]*forwarder.Table{Downhill: &t.Downhill, Uphill: &t.Uphill, Bridge: &t.Bridge}
	Entries(s, func(table Table, prefix netip.Prefix, next forwarder.NextHop) { tables[table].Set(prefix, next) })
	return t
}

// Customers returns a function that finds the one to whom an address has been allocated.
func Customers(t *forwarder.Tables) func(netip.Addr) addressing.Domain {
	return func(addr netip.Addr) addressing.Domain { return t.Lookup(netip.IPv6Unspecified(), addr).Neighbour } // which no uphill entry matches
}

// Entries gives a function each entry of the tables, once.
func Entries(s *speaker.Speaker, set func(Table, netip.Prefix, forwarder.NextHop)) {
	config := s.Config()
	towards := func(name addressing.Domain) forwarder.NextHop {
		n, _ := s.Neighbour(name)
		return forwarder.NextHop{Action: forwarder.Forward, Neighbour: n.Name, Down: !n.Up}
	}
	for _, c := range s.Chains() {
		lan := addressing.LAN(c.Prefix, config.SlotBits)
		if set(Downhill, lan, forwarder.NextHop{Action: forwarder.Self}); lan != c.Prefix {
			set(Downhill, c.Prefix, forwarder.NextHop{Action: forwarder.Blackhole})
		}
		switch {
		case len(c.Path) > 1:
			set(Uphill, c.Prefix, towards(c.Path[len(c.Path)-2]))
		case c.Peering():
			set(Uphill, c.Prefix, forwarder.NextHop{Action: forwarder.Bridge})
			set(Bridge, addressing.PeeringHalf(c.Peer, config.Domain), towards(c.Peer))
		default:
			set(Uphill, addressing.Global(), forwarder.NextHop{Action: forwarder.Routing})
		}
	}
	for _, n := range s.Neighbours() {
		for _, prefix := range n.Granted {
			// Another router may grant what we have yet to hear of, or what is not ours at all.
			if !n.Remote || slices.ContainsFunc(s.Chains(), func(c tipp.Chain) bool {
				return c.Prefix.Bits()+config.SlotBits == prefix.Bits() && c.Prefix.Contains(prefix.Addr())
			}) {
				set(Downhill, prefix, towards(n.Name))
			}
		}
	}
}
