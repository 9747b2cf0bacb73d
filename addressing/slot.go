package addressing

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"
)

// MaxPrefixBits is the longest prefix that a domain may hold. The remaining
// 32 bits belong to the inside of the domain.
const MaxPrefixBits = 96

// SlotBits returns a slot width that leaves a provider room to double.
func SlotBits(customers int) int {
	return max(4, bits.Len(uint(2*(customers+1)-1)))
}

// Subdivide returns the part of prefix that belongs to a slot of the given
// width. Slot 0 is the provider's own.
func Subdivide(prefix netip.Prefix, width int, slot uint32) (netip.Prefix, error) {
	length := prefix.Bits() + width
	if !prefix.IsValid() || !prefix.Addr().Is6() {
		return netip.Prefix{}, fmt.Errorf("%s has no slots; give an IPv6 prefix", prefix)
	}
	if length > MaxPrefixBits {
		return netip.Prefix{}, fmt.Errorf("a %d-bit slot of %s would be a /%d, past the limit of /%d", width, prefix, length, MaxPrefixBits)
	}
	if bits.Len32(slot) > width {
		return netip.Prefix{}, fmt.Errorf("slot %d does not fit in %d bits", slot, width)
	}
	a := prefix.Masked().Addr().As16()
	for bit := length - 1; slot != 0; bit, slot = bit-1, slot>>1 {
		a[bit/8] |= byte(slot&1) << (7 - bit%8)
	}
	return netip.PrefixFrom(netip.AddrFrom16(a), length), nil
}

// LAN returns the part of a domain's prefix that numbers its own hosts: the
// first /64 of slot 0, or all of slot 0 where that is smaller.
func LAN(prefix netip.Prefix, slotBits int) netip.Prefix {
	length := min(max(prefix.Bits()+slotBits, 64), MaxPrefixBits)
	return netip.PrefixFrom(prefix.Masked().Addr(), length)
}

// Address returns an address inside a domain, from the domain's prefix or its
// LAN's. Each agent has a block of its own. Block 0 is the operator's.
func Address(prefix netip.Prefix, block, index uint16) netip.Addr {
	a := prefix.Masked().Addr().As16()
	binary.BigEndian.PutUint16(a[12:], block)
	binary.BigEndian.PutUint16(a[14:], index)
	return netip.AddrFrom16(a)
}

// BorderAddress returns the address of a domain's border in one of its prefixes.
func BorderAddress(prefix netip.Prefix) netip.Addr { return Address(prefix, 0, 1) }

// Global returns the space of addresses that can cross the Core.
func Global() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20}), 3)
}

// Covers reports whether every address of inner is in outer.
func Covers(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}
