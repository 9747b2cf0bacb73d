package exposure

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/tipp"
)

// Link names one of a border's sessions.
type Link string

const hostLink = "block "

// HostLink is named for the block, so a host that takes one over ends what the last had announced.
func HostLink(block uint16) Link { return Link(fmt.Sprint(hostLink, block)) }

// NeighbourLink is the folded name.
func NeighbourLink(name addressing.Domain) Link { return Link(name.Fold()) }

// Hierarchy is what a Relay needs to know of its domain.
type Hierarchy struct {
	Chains []tipp.Chain
	// Customer returns the one that has been given an address, if any has.
	Customer func(netip.Addr) addressing.Domain
	// Aggregate marks an aggregation point.
	Aggregate bool
	// Quotas has those of the customers that do not have CustomerQuota.
	HostQuota, CustomerQuota int
	Quotas                   map[Link]int
}

// ChainOf returns the chain of ours that a block is on.
func (h Hierarchy) ChainOf(block netip.Prefix) (tipp.Chain, bool) {
	if i := slices.IndexFunc(h.Chains, func(c tipp.Chain) bool { return addressing.Covers(c.Prefix, block) }); i >= 0 {
		return h.Chains[i], true
	}
	return tipp.Chain{}, false
}

// Holds reports whether a block is in what we have given to a customer, or is a host's own.
func (h Hierarchy) Holds(from Link, block netip.Prefix) bool {
	c, held := h.ChainOf(block)
	if !held {
		return false
	} else if customer := h.Customer(block.Addr()); customer != "" {
		return from == NeighbourLink(customer)
	}
	number := binary.BigEndian.Uint16(block.Addr().AsSlice()[12:])
	return from == HostLink(number) && block.Addr() == addressing.Address(c.Prefix, number, 0)
}

// above returns the provider on a block's chain, unless we are its top or an aggregation point.
func (h Hierarchy) above(block netip.Prefix) addressing.Domain {
	if c, _ := h.ChainOf(block); len(c.Path) > 1 && !h.Aggregate {
		return c.Path[len(c.Path)-2]
	}
	return ""
}

func (h Hierarchy) quota(from Link) int {
	if own, ok := h.Quotas[from]; ok {
		return own
	} else if strings.HasPrefix(string(from), hostLink) {
		return h.HostQuota
	}
	return h.CustomerQuota
}
