package icmp6

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// Packet is the start of an IPv6 packet.
type Packet struct {
	Src, Dst netip.Addr
	// Protocol is that of Payload, which follows any extension headers.
	Protocol uint8
	Payload  []byte
}

// ParsePacket reads a packet that may be cut short.
func ParsePacket(b []byte) (Packet, bool) {
	if len(b) < ipv6.HeaderLen || b[0]>>4 != ipv6.Version {
		return Packet{}, false
	}
	p := Packet{Src: netip.AddrFrom16([16]byte(b[8:])), Dst: netip.AddrFrom16([16]byte(b[24:]))}
	next, rest := b[6], b[ipv6.HeaderLen:]
	for len(rest) >= 8 {
		length := 8 + 8*int(rest[1])
		if next == unix.IPPROTO_FRAGMENT && binary.BigEndian.Uint16(rest[2:])>>3 == 0 {
			length = 8
		} else if !slices.Contains([]byte{unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_DSTOPTS}, next) {
			break
		}
		next, rest = rest[0], rest[min(length, len(rest)):]
	}
	p.Protocol, p.Payload = next, rest
	return p, true
}

// DeservesError applies RFC 4443: no error about an error, or about a packet
// that is not from one node to one node.
func (p Packet) DeservesError() bool {
	isError := p.Protocol == unix.IPPROTO_ICMPV6 && len(p.Payload) > 0 && p.Payload[0] < byte(ipv6.ICMPTypeEchoRequest)
	return !isError && p.Src.IsGlobalUnicast() && p.Dst.IsGlobalUnicast()
}

// Marshal returns the packet, with no extension header but any in its Payload.
func (p Packet) Marshal(hopLimit uint8) []byte {
	header := binary.BigEndian.AppendUint16([]byte{ipv6.Version << 4, 0, 0, 0}, uint16(len(p.Payload)))
	return slices.Concat(header, []byte{p.Protocol, hopLimit}, p.Src.AsSlice(), p.Dst.AsSlice(), p.Payload)
}

// NewPacket returns one that carries a message, for where no socket does the checksum. The body follows that.
func NewPacket(src, dst netip.Addr, kind ipv6.ICMPType, code int, body []byte) Packet {
	message := icmp.Message{Type: kind, Code: code, Body: &icmp.RawBody{Data: body}}
	payload, _ := message.Marshal(icmp.IPv6PseudoHeader(src.AsSlice(), dst.AsSlice())) // a raw body cannot fail
	return Packet{src, dst, unix.IPPROTO_ICMPV6, payload}
}
