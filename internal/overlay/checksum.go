package overlay

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/icmp6"
)

// mendChecksum writes a UDP checksum that has come to zero as all ones, as RFC 8200 demands. The tun package
// finishes the kernel's checksums without that step, so a receiver would drop one datagram in 65,535.
// A datagram whose sender meant it to have no checksum stays as it is.
func mendChecksum(packet []byte) {
	const header, checksumAt = 8, 6
	p, _ := icmp6.ParsePacket(packet) // one that cannot be read has no payload
	if p.Protocol != unix.IPPROTO_UDP || len(p.Payload) < header || binary.BigEndian.Uint16(p.Payload[checksumAt:]) != 0 {
		return
	}
	sum := uint64(len(p.Payload) + unix.IPPROTO_UDP)
	for words := slices.Concat(p.Src.AsSlice(), p.Dst.AsSlice(), p.Payload, []byte{0}); len(words) >= 2; words = words[2:] {
		sum += uint64(binary.BigEndian.Uint16(words))
	}
	if sum%0xffff == 0 {
		binary.BigEndian.PutUint16(p.Payload[checksumAt:], 0xffff)
	}
}
