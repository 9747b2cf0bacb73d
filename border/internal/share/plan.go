// Package share divides each link of a known rate among those who feed it: control traffic, the
// neighbours, and the domain's own hosts. An nftables table picks a packet's queue by where it
// came from, and the kernel's HTB serves the queues. Both outlive the daemon.
package share

import (
	"net/netip"

	"github.com/nira/nira/addressing"
)

// Plan is what is to be shared, and among whom.
type Plan struct {
	Links []Link
	// Neighbours are in the order of their folded names.
	Neighbours []Neighbour
	// Domain is ours, and Share is that of all its hosts together.
	Domain addressing.Domain
	Share  int
	LAN    string
	// Hosts are by block, from block 1 on.
	Hosts []Host
}

// Link is an interface whose rate is known.
type Link struct {
	Interface string
	// To is the neighbour or the host at its far end. The LAN has none.
	To addressing.Domain
	// Rate is in bits a second.
	Rate uint64
	// Downhill links lead to a customer or to hosts, so any neighbour may feed them.
	Downhill bool
}

// Neighbour is an adjacent domain.
type Neighbour struct {
	Name       addressing.Domain
	Interfaces []string
	Share      int
	// Anywhere means that its packets may leave by links that are not downhill, as a customer's do.
	Anywhere bool
	// Valleys are our addresses to which it sends packets for transit.
	Valleys []netip.Addr
}

func (n Neighbour) feeds(l Link) bool { return (n.Anywhere || l.Downhill) && !n.Name.Is(l.To) }

// Host is the holder of a block.
type Host struct {
	Name addressing.Domain
	// Interface is set if it has a tunnel.
	Interface string
	// Address is that of its session on the LAN, if it has one.
	Address netip.Addr
}
