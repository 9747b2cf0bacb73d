package topology

import (
	"net/netip"

	"github.com/nira/nira/addressing"
)

const (
	coreBits = 32
	// CorePrefixCount is how many /32s there are in 3fff::/20, less the first.
	CorePrefixCount = 1<<12 - 1
	// maxCore keeps a topology's full mesh small.
	maxCore = 512
)

// CorePrefix returns the prefix of the nth Core domain. The first is 3fff:1::/32.
func CorePrefix(n int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0x3f, 0xff, byte(n >> 8), byte(n)}), coreBits)
}

// CorePrefixes numbers the Core in the order of the file.
func (t *Topology) CorePrefixes() map[addressing.Domain]netip.Prefix {
	prefixes := map[addressing.Domain]netip.Prefix{}
	for _, d := range t.Domains {
		if d.Core {
			prefixes[d.Name] = CorePrefix(len(prefixes) + 1)
		}
	}
	return prefixes
}
