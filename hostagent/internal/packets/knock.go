package packets

import (
	"crypto/rand"
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/choice"
	"github.com/nira/nira/internal/icmp6"
)

// A knock is a SYN that nobody expects, and then a segment that makes no sense after it.
// No stateful firewall passes the second. Where it arrives, so will a connection that has moved.
const (
	// Knock is both segments' sequence and acknowledgement numbers, at KnockAt.
	Knock   = "nira-fw?"
	KnockAt = 4
	// UDPKnockAt is its place in a datagram, which only shows that a port is open.
	UDPKnockAt = 8
)

// Knock sends one on a pair of locators, between two random ports from 49152 on.
func (d *Device) Knock(pair choice.Pair, mark uint32) {
	var ports [4]byte
	_, _ = rand.Read(ports[:]) // never fails
	ports[0], ports[2] = ports[0]|0xc0, ports[2]|0xc0
	for _, flag := range []byte{syn, ack} {
		d.knock(pair, mark, unix.IPPROTO_TCP, ports[:], flag)
	}
}

// KnockFor shows a peer that its firewall admits the connection that a packet opens, if it does.
func (d *Device) KnockFor(p icmp6.Packet, pair choice.Pair, mark uint32) {
	d.knock(pair, mark, p.Protocol, p.Payload[:4], syn)
}

// KnockOn sends what a firewall takes for a packet from the middle of a flow.
func (d *Device) KnockOn(f Flow, pair choice.Pair, mark uint32) {
	d.knock(pair, mark, f.Protocol, binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, f.Local), f.Remote), ack)
}

// MayOpen reports whether a packet is a SYN, or any of UDP.
func MayOpen(p icmp6.Packet) bool {
	return p.Protocol == unix.IPPROTO_UDP && len(p.Payload) >= 4 || p.Protocol == unix.IPPROTO_TCP && len(p.Payload) > flags && p.Payload[flags]&(syn|ack) == syn
}

func (d *Device) knock(pair choice.Pair, mark uint32, protocol uint8, ports []byte, flag byte) {
	body := slices.Concat(ports, []byte(Knock), []byte{5 << 4, flag, 1, 0, 0, 0, 0, 0})
	if protocol == unix.IPPROTO_UDP {
		body = slices.Concat(ports, []byte{0, UDPKnockAt + byte(len(Knock)), 0, 0}, []byte(Knock))
	}
	packet := icmp6.Packet{Src: pair.Src, Dst: pair.Dst, Protocol: protocol, Payload: body}.Marshal(hopLimit)
	finish(packet)
	d.send(packet, mark, (&ipv6.ControlMessage{Src: pair.Src.AsSlice()}).Marshal()) // routes go by this source, and not by the packet's
}

// ReadKnock reports whether a logged packet is part of a knock. If it is the second, it returns the pair and the flow of a reply.
func ReadKnock(packet []byte) (reply choice.Pair, f Flow, ok bool) {
	if len(packet) < ipv6.HeaderLen+20 || packet[6] != unix.IPPROTO_TCP || string(packet[ipv6.HeaderLen+KnockAt:][:len(Knock)]) != Knock {
		return reply, f, false
	} else if packet[ipv6.HeaderLen+flags] == ack {
		reply = choice.Pair{Src: Destination(packet), Dst: netip.AddrFrom16([16]byte(packet[source:]))}
		f = Flow{unix.IPPROTO_TCP, binary.BigEndian.Uint16(packet[ipv6.HeaderLen+2:]), binary.BigEndian.Uint16(packet[ipv6.HeaderLen:])}
	}
	return reply, f, true
}
