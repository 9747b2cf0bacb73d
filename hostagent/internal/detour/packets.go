package detour

import (
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/icmp6"
	"github.com/nira/nira/internal/valley"
)

const minMTU, fragmentHeader, icmpHeader = 1280, 8, 8

// rebuild returns the packet that a raw socket gives in parts.
func rebuild(src net.IP, control, payload []byte) []byte {
	var parts ipv6.ControlMessage
	var routing []byte
	messages, _ := unix.ParseSocketControlMessage(control) // without them, it is no packet of ours
	for _, m := range messages {
		if m.Header.Type == unix.IPV6_RTHDR {
			routing = m.Data
		}
	}
	if parts.Parse(control) != nil || len(parts.Dst) != net.IPv6len {
		return nil
	}
	from, to := netip.AddrFrom16([16]byte(src.To16())), netip.AddrFrom16([16]byte(parts.Dst))
	packet := icmp6.Packet{Src: from, Dst: to, Protocol: unix.IPPROTO_ROUTING, Payload: slices.Concat(routing, payload)}.Marshal(uint8(parts.HopLimit))
	packet[0], packet[1] = packet[0]|byte(parts.TrafficClass>>4), byte(parts.TrafficClass<<4)
	return packet
}

// fragment cuts a packet, which may be a fragment itself. Programs may always send 1280
// bytes, so on the narrowest links the routing header needs room.
func fragment(packet []byte, size int) (pieces [][]byte) {
	own, payload := binary.BigEndian.AppendUint32([]byte{packet[valley.NextHeaderAt], 0, 0, 0}, rand.Uint32()), packet[ipv6.HeaderLen:]
	if own[0] == unix.IPPROTO_FRAGMENT {
		own, payload = payload[:fragmentHeader], payload[fragmentHeader:]
	}
	const more = 1
	place, step := binary.BigEndian.Uint16(own[2:]), (size-ipv6.HeaderLen-fragmentHeader)&^7
	for at := 0; at < len(payload); at += step {
		piece := slices.Concat(packet[:ipv6.HeaderLen], own, payload[at:min(at+step, len(payload))])
		piece[valley.NextHeaderAt] = unix.IPPROTO_FRAGMENT
		binary.BigEndian.PutUint16(piece[4:], uint16(len(piece)-ipv6.HeaderLen))
		if binary.BigEndian.PutUint16(piece[ipv6.HeaderLen+2:], place+uint16(at)); at+step < len(payload) {
			piece[ipv6.HeaderLen+3] |= more
		}
		pieces = append(pieces, piece)
	}
	return pieces
}

// onError passes on an error about a packet that we have wrapped, as one about the packet inside.
func (d *Device) onError(message []byte, from, to netip.Addr) {
	h, ok := valley.Read(message[min(len(message), icmpHeader):])
	if !ok || h.Swapped || h.Pairs[0] != to {
		return
	}
	src, dst := h.Pairs[0], valley.Way{Host: h.Pairs[3], Near: h.Pairs[2], Far: h.Pairs[1]}.Address()
	if h.FromWay {
		src, dst = valley.Way{Host: h.Pairs[0], Near: h.Pairs[1], Far: h.Pairs[2]}.Address(), h.Pairs[3]
	}
	kind, body := ipv6.ICMPType(message[0]), slices.Concat(message[4:icmpHeader], valley.Unwrap(message[icmpHeader:], src, dst))
	if mtu := binary.BigEndian.Uint32(body); kind == ipv6.ICMPTypePacketTooBig {
		if binary.BigEndian.PutUint32(body, max(mtu, minMTU+valley.Size)-valley.Size); mtu < minMTU+valley.Size {
			d.mu.Lock()
			keep(d.narrow, valley.Key(dst), time.Now().Add(narrowTime))
			d.mu.Unlock()
		}
	} else if body[0] > valley.Size/8 { // RFC 4884's length of the quote
		body[0] -= valley.Size / 8
	}
	const hopLimit = 64
	_, _ = d.tun.Write(icmp6.NewPacket(from, src, kind, int(message[1]), body).Marshal(hopLimit)) // as if lost
}
