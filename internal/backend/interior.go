//go:build linux

package backend

import (
	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/forwarder"
	"github.com/nira/nira/internal/interior"
	"github.com/nira/nira/internal/kernel/nft"
)

// This file is the entries that lead to another of the domain's routers.

// remote returns the router that an entry leads to, or nothing if it is this one.
func (p Ports) remote(next forwarder.NextHop) addressing.Domain {
	if p.Interior == nil {
		return ""
	} else if next.Action == forwarder.Self && p.LAN == "" {
		return p.Interior.LAN
	} else if _, own := p.Neighbours[next.Neighbour.Fold()]; next.Action == forwarder.Forward && !own {
		return p.Interior.Neighbours[next.Neighbour.Fold()]
	}
	return ""
}

// metered is true at one router for each customer, which all its packets pass.
func (p Ports) metered(next forwarder.NextHop) bool {
	return next.Action == forwarder.Forward && p.remote(next) == ""
}

// towards returns the class's next hop, or the shortest path's where that has none that works.
func (p plan) towards(router addressing.Domain) interior.NextHop {
	if hop := p.class[router]; p.links[hop.Interface].Up {
		return hop
	}
	return p.ports.Interior.Shortest[router]
}

// inner returns the indexes of the interfaces that lead to our other routers.
func (p plan) inner() (indexes [][]byte) {
	for i := 0; p.ports.Interior != nil && i < len(p.ports.Interior.Interfaces); i++ {
		if link, ok := p.links[p.ports.Interior.Interfaces[i]]; ok {
			indexes = append(indexes, nft.Number(link.Index))
		}
	}
	return indexes
}

// fromInterior passes what another of our routers has checked.
func (p plan) fromInterior(pass nft.Rule) ([]nft.Set, []nft.Rule) {
	if p.ports.Interior == nil {
		return nil, nil
	}
	set := nft.Set{Name: "interior", Type: nftables.TypeIFIndex}
	for _, index := range p.inner() {
		set.Put(nil, index)
	}
	return []nft.Set{set}, []nft.Rule{nft.When(nft.InSet(set.Name, nft.Known(expr.MetaKeyIIF)), pass)}
}
