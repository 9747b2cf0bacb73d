package addressing

import (
	"crypto/sha256"
	"net/netip"
)

// PeeringBits is the length of a peering's prefix.
const PeeringBits = 48

// PeeringPrefix returns the /48 of the peering between a and b: fd, then the
// first 40 bits of the SHA-256 of both names, folded, sorted and joined by "/".
func PeeringPrefix(a, b Domain) netip.Prefix {
	first, second := min(a.Fold(), b.Fold()), max(a.Fold(), b.Fold())
	sum := sha256.Sum256([]byte(first + "/" + second))
	addr := [16]byte{0xfd}
	copy(addr[1:6], sum[:])
	return netip.PrefixFrom(netip.AddrFrom16(addr), PeeringBits)
}

// PeeringHalf returns own's half of its peering with peer. The name that
// sorts first takes the first half.
func PeeringHalf(own, peer Domain) netip.Prefix {
	addr := PeeringPrefix(own, peer).Addr().As16()
	if own.Fold() > peer.Fold() {
		addr[6] = 0x80
	}
	return netip.PrefixFrom(netip.AddrFrom16(addr), PeeringBits+1)
}
