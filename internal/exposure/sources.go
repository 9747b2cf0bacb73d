package exposure

import (
	"net/netip"
	"slices"

	"github.com/nira/nira/addressing"
	"github.com/nira/nira/internal/identity"
	"github.com/nira/nira/internal/valley"
)

// LocatorBits covers an agent's plain address, whose last byte is 1, and its locators.
const LocatorBits = 120

// Sources is a set of addresses: prefixes in order, of which none covers another.
type Sources []netip.Prefix

// Anyone returns the set of all.
func Anyone() Sources { return Sources{netip.PrefixFrom(netip.IPv6Unspecified(), 0)} }

// Union returns the addresses of some prefixes.
func Union(prefixes ...netip.Prefix) (s Sources) {
	for _, p := range slices.SortedFunc(slices.Values(prefixes), netip.Prefix.Compare) {
		if len(s) == 0 || !addressing.Covers(s[len(s)-1], p) {
			s = append(s, p)
		}
	}
	return s
}

// onWire returns a prefix less the identities and the ways that it covers. Anyone can have one of those, from anywhere.
func onWire(p netip.Prefix) (s Sources) {
	for _, hole := range []netip.Prefix{identity.Space(), valley.Space()} {
		if p.Bits() == 0 || !addressing.Covers(p, hole) { // no other prefix covers both
			continue
		}
		for bit := p.Bits(); bit < hole.Bits(); bit++ {
			beside := hole.Addr().As16()
			beside[bit/8] ^= 0x80 >> (bit % 8)
			s = append(s, netip.PrefixFrom(netip.AddrFrom16(beside), bit+1).Masked())
		}
		return Union(s...)
	}
	return Sources{p}
}

// withLocators adds those of each address that could be an agent's. A border sees them in its place.
func (s Sources) withLocators() Sources {
	wider := slices.Clone(s)
	for i, p := range s {
		if all := netip.PrefixFrom(p.Addr(), LocatorBits).Masked(); p.Bits() > LocatorBits && p.Contains(all.Addr().Next()) {
			wider[i] = all
		}
	}
	return Union(wider...)
}

// All reports whether the set is Anyone.
func (s Sources) All() bool { return len(s) == 1 && s[0].Bits() == 0 }

// Match returns the prefix that has an address.
func (s Sources) Match(addr netip.Addr) (netip.Prefix, bool) {
	at, exact := slices.BinarySearchFunc(s, addr, func(p netip.Prefix, addr netip.Addr) int { return p.Addr().Compare(addr) })
	if !exact {
		at--
	}
	if at < 0 || !s[at].Contains(addr) {
		return netip.Prefix{}, false
	}
	return s[at], true
}

// Has reports whether an address is in the set.
func (s Sources) Has(addr netip.Addr) bool { _, ok := s.Match(addr); return ok }

func (s Sources) intersect(other Sources) Sources {
	var both []netip.Prefix
	for _, pair := range [][2]Sources{{s, other}, {other, s}} {
		for _, p := range pair[0] {
			if outer, ok := pair[1].Match(p.Addr()); ok && outer.Bits() <= p.Bits() {
				both = append(both, p)
			}
		}
	}
	return Union(both...)
}

// Range is some addresses, with both its ends.
type Range struct{ First, Last netip.Addr }

// Ranges returns the set in order, with a gap between each two.
func (s Sources) Ranges() (ranges []Range) {
	for _, p := range s {
		last := p.Addr().As16()
		for bit := p.Bits(); bit < 128; bit++ {
			last[bit/8] |= 0x80 >> (bit % 8)
		}
		if n := len(ranges); n > 0 && ranges[n-1].Last.Next() == p.Addr() {
			ranges[n-1].Last = netip.AddrFrom16(last)
		} else {
			ranges = append(ranges, Range{p.Addr(), netip.AddrFrom16(last)})
		}
	}
	return ranges
}

func (s Sources) valid() bool {
	odd := func(p netip.Prefix) bool { return !p.IsValid() || !p.Addr().Is6() || p != p.Masked() }
	return !slices.ContainsFunc(s, odd) && slices.Equal(s, Union(s...))
}
