// Package identity is the address by which programs know an agent, whatever its route.
package identity

import (
	"crypto/sha256"
	"net/netip"

	"github.com/nira/nira/internal/keys"
)

// Space returns the prefix of all identities, which RFC 7343 sets aside for such use.
func Space() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 0x01, 0x00, 0x20}), 28)
}

// Of returns a key's identity: the prefix, then the last 100 of the first 128
// bits of the key's SHA-256.
func Of(key keys.Public) netip.Addr {
	sum, space := sha256.Sum256(key[:]), Space().Addr().As16()
	sum[3] = space[3] | sum[3]&0x0f
	copy(sum[:3], space[:])
	return netip.AddrFrom16([16]byte(sum[:]))
}
