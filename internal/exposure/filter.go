package exposure

import (
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
)

// Filter is what a border drops, and is never modified. Only two kinds of packet are judged by it:
// TCP with SYN and without ACK, and UDP. Passes is the reference for each back end.
type Filter struct {
	// Hosts is in order. A packet for any other address passes.
	Hosts []Host
}

// Host is the part of a filter for one block, of BlockBits.
type Host struct {
	Block netip.Prefix
	// Open is in order, and each is of one protocol. All other ports are refused.
	Open []Stretch[*Admission]
}

// Admission says which packets to some ports pass. A host's stretches may share one.
type Admission struct {
	// Sources is never empty.
	Sources Sources
	// Neighbours, if it is set, has the only domains that a packet may come from, beside the border's own hosts.
	Neighbours addressing.Path
}

// Compile returns the announcement's part of a filter.
func (a Announcement) Compile() Host {
	open := &Admission{Sources: Anyone()}
	ranges, rest := []Stretch[*Admission]{{a.Ephemeral, open}}, open
	if a.Closed {
		rest = nil
	}
	for _, s := range a.Services {
		admission := &Admission{s.Sources, s.Region}
		if len(s.Sources) == 0 {
			admission = nil
		} else if s.Sources.All() && !s.confined() {
			admission = open
		}
		for _, p := range s.Ports {
			ranges = append(ranges, Stretch[*Admission]{p, admission})
		}
	}
	return Host{a.Destination, slices.DeleteFunc(overlay(ranges, rest), func(s Stretch[*Admission]) bool { return s.Value == nil })}
}

// NewFilter returns the filter of some hosts, or nil if there are none.
func NewFilter(hosts ...Host) *Filter {
	if len(hosts) == 0 {
		return nil
	}
	return &Filter{slices.SortedFunc(slices.Values(hosts), func(a, b Host) int { return a.Block.Compare(b.Block) })}
}

// Packet is one that a filter judges.
type Packet struct {
	// From is the neighbour that it has come from, or empty for the border's own hosts.
	From     addressing.Domain
	Src, Dst netip.Addr
	Protocol uint8
	Port     uint16
}

// Block returns the block of an address.
func Block(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, BlockBits).Masked() }

// Passes is the paper's PktForward. A nil filter passes everything.
func (f *Filter) Passes(p Packet) bool {
	if f == nil {
		return true
	}
	at, guarded := slices.BinarySearchFunc(f.Hosts, Block(p.Dst), func(h Host, block netip.Prefix) int { return h.Block.Compare(block) })
	if !guarded {
		return true
	}
	a := find(f.Hosts[at].Open, p.Protocol, p.Port)
	return a != nil && a.Sources.Has(p.Src) && (a.Neighbours == nil || p.From == "" || a.Neighbours.Contains(p.From))
}
