package overlay

import (
	"bytes"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/icmp6"
)

func TestOnlyAChecksumThatCameToZeroIsMended(t *testing.T) {
	datagram := func(checksum, last byte) []byte { // with 0xd5 last, its words and the pseudo-header's add up to 0xffff
		udp := []byte{0, 0, 0, last, 0, 9, checksum, checksum, 0xff}
		return icmp6.Packet{Src: netip.MustParseAddr("::3"), Dst: netip.MustParseAddr("::4"), Protocol: unix.IPPROTO_UDP, Payload: udp}.Marshal(64)
	}
	for name, c := range map[string][2][]byte{
		"it came to zero": {datagram(0, 0xd5), datagram(0xff, 0xd5)},
		"it has none":     {datagram(0, 0xd6), datagram(0, 0xd6)},
		"it is wrong":     {datagram(7, 0xd5), datagram(7, 0xd5)},
		"it is cut short": {datagram(0, 0xd5)[:46], datagram(0, 0xd5)[:46]},
	} {
		if mendChecksum(c[0]); !bytes.Equal(c[0], c[1]) {
			t.Errorf("%s: got %x, want %x", name, c[0], c[1])
		}
	}
}
