// Package valley is how a packet takes a route that is not valley-free (the paper's
// section VI). It has two pairs of addresses: one in the IPv6 header, and one in a
// routing header. The domain that offers the transit swaps them.
package valley

import (
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv6"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/format"
)

// The routing header follows the IPv6 header at once.
const (
	// Type is the header's. It and Protocol are for experiments (RFC 4727).
	Type = 253
	// Protocol is what the header says comes next. The true one is inside it, so no host's kernel reads further.
	Protocol = 253
	// routingHeader is what the IPv6 header says comes next.
	routingHeader = 43
	// Size is what the header adds to a packet.
	Size = 40
	// Version is the header's. A later one keeps its type, and the place of this byte.
	Version = 1
)

// The places in a packet.
const (
	NextHeaderAt = 6
	PairAt       = 8
	LengthAt     = ipv6.HeaderLen + 1
	TypeAt       = ipv6.HeaderLen + 2
	LeftAt       = ipv6.HeaderLen + 3
	protocolAt   = ipv6.HeaderLen + 4
	flagsAt      = ipv6.HeaderLen + 5
	VersionAt    = ipv6.HeaderLen + 6
	OtherPairAt  = ipv6.HeaderLen + 8

	addressSize, pairSize, end = 16, 32, ipv6.HeaderLen + Size
)

// The two ends of the veth pair in which a transit's border swaps the pairs.
const (
	SwapIn  = "nira-transit"
	SwapOut = "nira-swapped"
)

// Address returns where a domain takes packets for transit, in one of its prefixes.
func Address(prefix netip.Prefix) netip.Addr { return addressing.Address(prefix, 0, 0xffff) }

// Space has the addresses that stand for a host by way of a transit. None is on any wire.
func Space() netip.Prefix { return netip.MustParsePrefix("fc6e::/16") }

// Way leads to a host through a transit: to Far, and then from Near to Host.
type Way struct {
	Host netip.Addr `json:"host"`
	Near netip.Addr `json:"near"`
	Far  netip.Addr `json:"far"`
}

// Address returns what stands for the way. Being its hash, it can be claimed for no other.
// Its last byte is the host's, so it has locators as any plain address has.
func (w Way) Address() netip.Addr {
	host := w.Host.As16()
	sum := sha256.Sum256(slices.Concat(host[:15], w.Near.AsSlice(), w.Far.AsSlice()))
	addr := Space().Addr().As16()
	copy(addr[Space().Bits()/8:], sum[:])
	addr[15] = host[15]
	return netip.AddrFrom16(addr)
}

// Key is the same for an address and its locators.
func Key(addr netip.Addr) netip.Addr { return netip.PrefixFrom(addr, 120).Masked().Addr() }

// For returns the way to the host's locator that has the same last byte as an address.
func (w Way) For(addr netip.Addr) Way {
	host := w.Host.As16()
	host[15] = addr.As16()[15]
	w.Host = netip.AddrFrom16(host)
	return w
}

// Routable reports whether an address is global, or of a peering.
func Routable(a netip.Addr) bool {
	return a.Zone() == "" && (addressing.Global().Contains(a) || a.As16()[0] == 0xfd)
}

// Valid reports whether all three are addresses that a packet can have.
func (w Way) Valid() bool { return Routable(w.Host) && Routable(w.Near) && Routable(w.Far) }

// Header is what Wrap adds.
type Header struct {
	// Pairs are the packet's source and destination, and then the routing header's.
	Pairs [4]netip.Addr
	// FromWay means that the way leads to the sender, and not to the receiver.
	FromWay bool
	// Swapped means that it is past the transit.
	Swapped bool
}

// Wrap returns a packet with other addresses, and a routing header.
func Wrap(packet []byte, h Header) []byte {
	fixed := []byte{Protocol, Size/8 - 1, Type, 1, packet[NextHeaderAt], 0, Version, 0}
	wrapped := slices.Concat(packet[:PairAt], h.Pairs[0].AsSlice(), h.Pairs[1].AsSlice(), fixed, h.Pairs[2].AsSlice(), h.Pairs[3].AsSlice(), packet[ipv6.HeaderLen:])
	if wrapped[NextHeaderAt] = routingHeader; h.FromWay {
		wrapped[flagsAt] = 1
	}
	binary.BigEndian.PutUint16(wrapped[4:], uint16(len(wrapped)-ipv6.HeaderLen))
	return wrapped
}

// Read returns the header of a packet that may be cut short.
func Read(packet []byte) (h Header, ok bool) {
	if len(packet) < end || packet[NextHeaderAt] != routingHeader || packet[LengthAt] != Size/8-1 || packet[TypeAt] != Type || packet[VersionAt] != Version {
		return h, false
	}
	for i, at := range []int{PairAt, PairAt + addressSize, OtherPairAt, OtherPairAt + addressSize} {
		h.Pairs[i] = netip.AddrFrom16([16]byte(packet[at:]))
	}
	h.FromWay, h.Swapped = packet[flagsAt]&1 != 0, packet[LeftAt] == 0
	return h, packet[LeftAt] <= 1
}

// CheckVersion returns an error for a packet that Read refuses for its later version.
func CheckVersion(packet []byte) error {
	if len(packet) <= VersionAt || packet[NextHeaderAt] != routingHeader || packet[TypeAt] != Type {
		return nil
	}
	return format.Check("its routing header", uint64(packet[VersionAt]), Version)
}

// Unswap makes a packet that Read takes as it was before the transit.
func Unswap(packet []byte) {
	first := [pairSize]byte(packet[PairAt:])
	copy(packet[PairAt:], packet[OtherPairAt:end])
	copy(packet[OtherPairAt:], first[:])
	packet[LeftAt] = 1
}

// Unwrap undoes Wrap, for a packet that Read takes.
func Unwrap(packet []byte, src, dst netip.Addr) []byte {
	inner := slices.Concat(packet[:PairAt], src.AsSlice(), dst.AsSlice(), packet[end:])
	inner[NextHeaderAt] = packet[protocolAt]
	binary.BigEndian.PutUint16(inner[4:], binary.BigEndian.Uint16(packet[4:])-Size)
	return inner
}
