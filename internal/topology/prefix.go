package topology

import (
	"net/netip"

	"github.com/nira/nira/addressing"
)

const (
	coreBits = 32
	// maxCore keeps the full mesh small, and is well within the 4,095 prefixes.
	maxCore = 512
)

// CorePrefixes numbers the Core from 3fff:1::/32, in the order of the file.
func (t *Topology) CorePrefixes() map[addressing.Domain]netip.Prefix {
	prefixes := map[addressing.Domain]netip.Prefix{}
	for _, d := range t.Domains {
		if n := len(prefixes) + 1; d.Core {
			prefixes[d.Name] = netip.PrefixFrom(netip.AddrFrom16([16]byte{0x3f, 0xff, byte(n >> 8), byte(n)}), coreBits)
		}
	}
	return prefixes
}
