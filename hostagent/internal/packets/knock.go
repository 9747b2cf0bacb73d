package packets

import (
	"crypto/rand"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/nira/nira/internal/choice"
)

// A knock is a SYN that nobody expects, and then a segment that makes no sense after it.
// No stateful firewall passes the second. Where it arrives, so will a connection that has moved.
const (
	// Knock is both segments' sequence and acknowledgement numbers, at KnockAt.
	Knock   = "nira-fw?"
	KnockAt = 4
)

// Knock sends one on a pair of locators, between two random ports from 49152 on.
func (d *Device) Knock(pair choice.Pair, mark uint32) {
	var ports [4]byte
	_, _ = rand.Read(ports[:]) // never fails
	ports[0], ports[2] = ports[0]|0xc0, ports[2]|0xc0
	for _, flag := range []byte{syn, ack} {
		packet := slices.Concat([]byte{0x60, 0, 0, 0, 0, 20, unix.IPPROTO_TCP, 64}, pair.Src.AsSlice(), pair.Dst.AsSlice(), ports[:], []byte(Knock), []byte{5 << 4, flag, 1, 0, 0, 0, 0, 0})
		finish(packet)
		d.send(packet, mark, (&ipv6.ControlMessage{Src: pair.Src.AsSlice()}).Marshal()) // routes go by this source, and not by the packet's
	}
}

// ReadKnock reports whether a logged packet is part of a knock. If it is the second, it returns the pair of a reply.
func ReadKnock(packet []byte) (reply choice.Pair, ok bool) {
	if len(packet) < ipv6.HeaderLen+20 || packet[6] != unix.IPPROTO_TCP || string(packet[ipv6.HeaderLen+KnockAt:][:len(Knock)]) != Knock {
		return reply, false
	} else if packet[ipv6.HeaderLen+flags] == ack {
		reply = choice.Pair{Src: Destination(packet), Dst: netip.AddrFrom16([16]byte(packet[source:]))}
	}
	return reply, true
}
